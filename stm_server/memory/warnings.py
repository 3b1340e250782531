"""What keeps a world from the right answer, though no call fails."""

from stm_server.memory.rules import read_again
from stm_server.memory.variable import Variable
from stm_server.memory.world import EVER, World
from stm_server.protocol.replies import WorldWarning
from stm_server.protocol.settings import Rule, Settings

_DEFAULT_THRESHOLD = Settings().threshold
_NO_RULE = Rule()
_MATTERS = 0.1
"""Of the largest value read."""


def note_if_unheeded(world: World, variable: Variable) -> None:
    """The default threshold suits vehicles an hour. Under it, a smaller quantity can change wholly unnoticed."""
    if variable.threshold != _DEFAULT_THRESHOLD or variable.rule != _NO_RULE or variable.name in world.unheeded:
        return
    for reader, log in variable.reads.items():
        if any(was and abs(was) > variable.threshold for was, *_ in log.items):
            return
        again = read_again(variable, reader, log, EVER)
        pairs = [(was, now.value) for _, _, was, now in again if now and was is not None and now.kind != "count"]
        was, became = max(pairs, key=lambda pair: abs(pair[1] - pair[0]), default=(0, 0))
        largest = max((abs(value) for pair in pairs for value in pair), default=0)
        if largest < variable.threshold and _MATTERS * largest < abs(became - was) <= variable.threshold:
            world.unheeded[variable.name] = (
                f"{reader} read {variable.name} as {was:.3g}, which is now {became:.3g}, and is not rolled back: the "
                f"threshold is {variable.threshold:g}, and all its values are smaller. Give the world a `threshold` "
                "in the variable's unit, or the variable a rule"
            )
            return


def warnings(world: World) -> list[WorldWarning]:
    found = [
        WorldWarning(kind="threshold", processes=sorted(world.peek(name).reads), variables=[name], message=message)
        for name, message in world.unheeded.items()
    ]
    for name in filter(world.is_stuck, sorted(world.damped)):
        processes, variables = world.cycle_behind(name)
        message = f"the cycle of {', '.join(processes)} through {', '.join(variables)} does not converge"
        found.append(WorldWarning(kind="cycle", processes=processes, variables=variables, message=message))
    return found
