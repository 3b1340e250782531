"""The demand that a scenario's [estimate] table asks for."""

from dataclasses import replace
from typing import NamedTuple

from adhocsim.scenario.clock import Clock
from adhocsim.scenario.schema import Scenario
from sim_core.estimation.counts import Counts
from sim_core.estimation.demand import GOOD_GEH, Estimate, estimate, guess
from sim_core.estimation.roads import Place
from sim_core.formats.detectors import Measurements
from sim_core.formats.detectors.surveys import read_link_counts, read_turn_counts
from sim_core.network import Network

_LEAD_S = 3600.0
"""Simulators start before their world does."""


class Fitted(NamedTuple):
    estimate: Estimate | None
    """None if no count may be used."""
    first_s: float
    notes: list[str]


def with_estimate(scenario: Scenario, network: Network, clock: Clock | None) -> Network:
    """The network with estimated entries and turn shares in place of its own."""
    asked = scenario.estimate
    if asked is None:
        return network
    if not (asked.counts or asked.turns):
        guessed = guess(network, asked.total_vph)
        total_vph = sum(entry.flow_vph[0][1] for entry in guessed.entries)
        note = (
            f"The demand, {total_vph:,.0f} veh/h in all, is a guess from the classes of the roads. Nothing was counted."
        )
        return guessed.replace(notes=(*guessed.notes, note))
    fitted = fit_counts(scenario, network, clock)
    notes = list(fitted.notes)
    if fitted.estimate and clock:
        network = fitted.estimate.network(0.0, clock.start_s - _LEAD_S, clock.end_s + scenario.horizon)
    elif fitted.estimate:
        begin_s = fitted.first_s if asked.begin is None else asked.begin
        network = fitted.estimate.network(begin_s, 0.0, scenario.simulated_s + scenario.horizon)
        notes.append("Time 0 is {:02}:{:02} in the counts.".format(*divmod(round(begin_s / 60), 60)))
    return network.replace(notes=(*network.notes, *notes))


def fit_counts(scenario: Scenario, network: Network, clock: Clock | None = None) -> Fitted:
    """Hidden detectors are left out. So is, for a forecast, whatever was counted from the start of its run on."""
    assert scenario.estimate
    asked, reading = scenario.estimate, scenario.detectors.reading
    link_of = {detector.id: detector.link for detector in network.detectors}
    hidden = {link_of.get(name, name) for name in scenario.detectors.hidden}
    files: list[tuple[Measurements, list[Place], bool]] = []
    if asked.counts:
        found = read_link_counts(asked.counts, reading)
        # A detector that is named for a link counts all of it, whatever others stand there.
        named = {name: name for name in found.detectors if name not in link_of and name in network.link}
        found = found.by_link({name: link for name, link in link_of.items() if link not in named} | named)
        found.count[:, [link in hidden for link in found.detectors]] = float("nan")
        files.append((found, [*found.detectors], asked.counts == scenario.real_world.measurements))
    if asked.turns:
        found, turns = read_turn_counts(asked.turns, reading, network)
        files.append((found, [*turns], False))
    notes = [note for found, _, _ in files for note in found.notes]
    usable = [(_before(found, clock, replayed), places) for found, places, replayed in files]
    if any(past.start_s.size < whole[0].start_s.size for (past, _), whole in zip(usable, files, strict=True)):
        notes.append(
            "The demand was not fitted to counts from the start of the run on, since a forecast may not see the "
            "future. Give estimate.counts (--counts) an earlier day."
        )
    parts = [Counts.of(past, places) for past, places in usable if past.start_s.size]
    if not parts:
        return Fitted(None, 0.0, notes)
    counts = Counts.joined(parts)
    fitted = estimate(network, counts)
    notes.append(
        f"The demand was fitted to {len(counts.places)} counts in {len(fitted.hours)} of the day's hours. "
        f"GEH is under {GOOD_GEH:g} for {fitted.good_share:.1%} of them."
    )
    return Fitted(fitted, counts.first_s, notes)


def _before(found: Measurements, clock: Clock | None, replayed: bool) -> Measurements:
    if clock and found.origin and clock.origin:
        lead_s = (clock.origin.replace(tzinfo=None) - found.origin.replace(tzinfo=None)).total_seconds()
    elif clock and replayed:
        lead_s = 0.0
    else:
        return found
    past = found.start_s + found.interval_s <= lead_s + clock.start_s
    return replace(found, start_s=found.start_s[past], count=found.count[past], speed_kmh=found.speed_kmh[past])
