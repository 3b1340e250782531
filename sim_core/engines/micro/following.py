"""Krauss's car following, in steps of one second: drive no faster than lets you stop behind the vehicle ahead."""

import math

import numpy as np

from sim_core.kernels.machine import helper
from sim_core.kernels.records import Row

STANDING_MS = 0.1


@helper
def braking_m(kind: Row, speed: float) -> float:
    """How far a vehicle still goes if it loses `decel` of its speed before each step."""
    steps = np.floor(speed * kind.per_decel)
    return float(steps * (speed - 0.5 * kind.decel * (steps + 1)))


@helper
def stopping_speed(kind: Row, distance_m: float, reaction_s: float) -> float:
    """The speed that can be kept for `reaction_s`, with `braking_m` still ending within the distance."""
    distance_m = max(distance_m, 0.0)
    steps = np.floor(math.sqrt((reaction_s - 0.5) ** 2 + 2 * distance_m * kind.per_decel) - reaction_s + 0.5)
    return float((distance_m + 0.5 * kind.decel * steps * (steps + 1)) / (reaction_s + steps))


@helper
def following_speed(kind: Row, clearance_m: float, leader_speed: float) -> float:
    """The safe speed this far behind a leader's back. It never closes that distance in one step."""
    safe = stopping_speed(kind, clearance_m - kind.min_gap + braking_m(kind, leader_speed), kind.reaction)
    return min(safe, max(clearance_m, 0.0))


@helper
def safe_clearance_m(kind: Row, speed: float, leader_speed: float) -> float:
    """The least distance behind a leader's back at which a speed is safe."""
    return float(kind.min_gap + max(speed * kind.reaction + braking_m(kind, speed) - braking_m(kind, leader_speed), 0))


@helper
def slowing_speed(kind: Row, distance_m: float, limit: float) -> float:
    """The speed from which a limit that lies ahead is met by braking."""
    half = 0.5 * kind.decel
    return float(math.sqrt((limit + half) ** 2 + 4 * half * max(distance_m - limit, 0.0)) - half)


@helper
def driving_s(kind: Row, distance_m: float, speed: float, limit: float) -> float:
    """How long a distance takes when speeding up to a limit."""
    limit = max(limit, speed)
    reached = min(math.sqrt(speed**2 + 2 * kind.accel * max(distance_m, 0.0)), limit)
    return float((reached - speed) / kind.accel + (distance_m - (reached**2 - speed**2) / (2 * kind.accel)) / limit)
