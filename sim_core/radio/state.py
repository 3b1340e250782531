"""The tables that the kernels work on.

A message under way has a slot: one bit of a 64-bit word. So a radio passes on 64 messages at the cost of one.
Times are whole microseconds.
"""

from typing import NamedTuple

import numpy as np

from sim_core.kernels.records import Table, columns

NONE = -1
SECOND_US = 1_000_000
WORD = 64

RADIO = columns(
    id="u8",  # the vehicle's number
    x="f8",
    y="f8",
    told_by="u8",  # from whom it last got a message
    told_us="i8",  # and when. NONE if it never did, and 0 for one of its own
    seen_us="i8",
    cell="i4",  # NONE if it is off the air
    next="i4",  # in its bucket, or among the unused rows
    listens="?",  # a sender without equipment relays nothing
    addressed="?",
    wired="?",
)
MEMBER = columns(x="f8", y="f8", radio="u4", listens="?")
MISSED = columns(messages="u8", word="i8", west="f8", south="f8", east="f8", north="f8")
HOP = columns(due_us="i8", id="u8", messages="u8", radio="u4", word="u4")
SETTINGS = columns(key="u8", penetration="f8", range_m="f8", loss="f8", hop_us="i8", stations="i8")
COUNTS = columns(used="i8", unused="i8", on_air="i8", head="i8", tail="i8", delivered="i8")


class Fleet(NamedTuple):
    """Who has a radio, and where. The stations are the first rows of `radios`."""

    settings: Table
    counts: Table
    radios: Table
    buckets: Table
    """A hash table from a vehicle's number to its row."""
    on_air: Table
    """The rows in use, in the engine's order."""
    members: Table
    """The same, sorted by cell."""
    first_member: Table


class Messages(NamedTuple):
    live: Table
    """[word]: the slots that somebody still waits for."""
    awaited: Table
    """[slot]: by how many stations."""
    told: Table
    """[radio, word]: what it holds, or is being sent."""
    held: Table
    hops: Table
    """[slot, radio]"""
    received_us: Table
    """[station, slot], or NONE."""
    lacking: Table
    """[cell, word]: what some listener there has not been told."""
    holding: Table
    """[cell, word]: what some radio there held as the second began."""
    missed: Table
    """[cell]: the box round those whom the last broadcast into it missed. It spares most senders a search."""
    queue: Table
    """A ring of the hops under way. All take equally long, so they are in order of time."""


def grown(array: Table, shape: tuple[int, ...], blank: int = 0) -> Table:
    larger = np.full(shape, blank, array.dtype) if blank else np.zeros(shape, array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger
