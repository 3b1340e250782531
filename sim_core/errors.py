"""The error that every reader and engine raises for something the user can put right."""


class InputError(ValueError):
    """Bad input. The message names the place, the cause and, where there is one, the fix."""


def missing_extra(extra: str, purpose: str) -> InputError:
    """The error for an optional dependency that is not installed."""
    return InputError(f"{purpose} needs the extra '{extra}'. In the adhocsim checkout, run: pip install '.[{extra}]'")
