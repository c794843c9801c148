"""Where the knots lie, and how an answer moves from one mesh to the next."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxflight.core.inputs import replace
from jaxflight.optimization.outline import Outline, Parts
from jaxflight.optimization.program import Program, evaluate

# Tables of controls are padded to this, so that every mesh shares one compiled adaptive flight.
PADDED_ROWS = 257


def intervals_for(phases: int, knots: int, segments: int) -> int:
    """Of each phase. They pair up and fill the segments. With the same in all, like phases compile to like code."""
    group = int(np.lcm(2, segments))
    return group * max(1, round(max((knots - 1) / phases**0.75, min(knots - 1, 8)) / group))


def first(intervals: int, from_rest: bool, to_vertical: bool) -> np.ndarray:
    """Even, but for a start from rest or a vertical end, where the direction of flight changes fastest."""
    pairs = np.linspace(0, 1, intervals // 2 + 1)
    pairs = 1 - (1 - pairs) ** 1.7 if to_vertical else pairs
    return halved(pairs**1.5 if from_rest else pairs)


def halved(fractions: Array | np.ndarray) -> np.ndarray:
    return np.interp(np.arange(2 * len(fractions) - 1) / 2, np.arange(len(fractions)), fractions)


def weights(outline: Outline, mesh: Sequence[np.ndarray], lengths: np.ndarray) -> np.ndarray:
    """Each knot weighs as much as the time around it, with short phases given more than their share."""
    shares = (lengths / lengths.sum() + 1 / len(lengths)) / 2
    knots = [np.convolve(np.diff(each), [0.5, 0.5]) * share for each, share in zip(mesh, shares, strict=True)]
    return outline.join(Parts(1.0, 1.0, 1.0, knots, [1 / outline.segments] * len(mesh)))


def nudged(program: Program, size: float, seed: int) -> np.ndarray:
    """The guess, with its variables moved and smooth waves on its controls, within the bounds."""
    random, outline = np.random.default_rng(seed), program.outline
    waves = [
        random.normal(size=(len(span.controls), 3)) @ np.cos(np.pi * np.arange(3)[:, None] * fractions) / 2
        for span, fractions in zip(outline.spans, program.mesh, strict=True)
    ]
    change = outline.join(Parts(random.normal(size=len(outline.ranges)), 0.0, 0.0, waves, [0.0] * len(waves)))
    return np.clip(program.guess + size * change, *map(np.asarray, program.bounds))


def joined(program: Program) -> Program:
    """With each node of the guess at the end of the segment before it."""
    for _ in range((program.outline.segments - 1) * len(program.mesh)):
        ends = (np.asarray(states)[:-1, -1] for states in evaluate(program, program.guess).states)
        program = replace(program, references=tuple(np.where(np.isfinite(each), each, 1.0) for each in ends))
    return program


def _adapted(fractions: Array | np.ndarray, knots: np.ndarray, intervals: int) -> np.ndarray:
    """Half of the knots stay spread as they were. The rest go where lines follow the scaled controls worst."""
    widths = np.diff(fractions)
    bends = np.diff(np.diff(knots) / widths) / (widths[1:] + widths[:-1])
    need = np.pad((bends**2).sum(0) ** 0.2, 1, "edge") if len(widths) > 1 else np.ones(2)
    need = np.maximum(need[1:], need[:-1]) * widths + 1e-12
    share = np.append(0, np.cumsum(0.5 * need / need.sum() + 0.25 / len(widths) + 0.25 * widths))
    return np.interp(np.linspace(0, share[-1], intervals + 1), share, fractions)


def refined(program: Program, parts: Parts, lengths: np.ndarray) -> Program:
    """A program with twice the knots in use, whose guess is `parts`. From a coarse one, its structure is the same."""
    old, stride = program.outline, 2 if program.coarse else 1
    factor, sizes = 3 - stride, old.split(program.sizes)
    spans = tuple(dataclasses.replace(span, intervals=span.intervals * factor) for span in old.spans)
    mesh = tuple(
        _adapted(fractions[::stride], (knots / size)[:, ::stride], span.intervals)
        for fractions, knots, size, span in zip(program.mesh, parts.knots, sizes.knots, spans, strict=True)
    )

    def resized(row: Any) -> Any:
        more = (factor - 1) * old.spans[row.phase].intervals
        along = row.kind == "clear" or (row.kind in ("path", "ceiling") and old.stepped)
        return row._replace(size=row.size + (2 * more if along else more if row.kind == "rate" else 0))

    outline = dataclasses.replace(old, spans=spans, rows=tuple(map(resized, old.rows)))
    tables = [
        np.reshape([np.interp(new * stretch, fractions, each) for each in knots], (-1, len(new)))
        for new, fractions, knots, stretch in zip(
            mesh,
            program.mesh,
            parts.knots,
            np.ones(len(mesh)) if old.stepped else lengths / program.lengths,
            strict=True,
        )
    ]
    new_sizes = outline.join(sizes._replace(knots=[each[:, :1] for each in sizes.knots]))
    scales = [np.resize(program.scales[1:][at], row.size) for at, row in zip(old.slices, outline.rows, strict=True)]
    return joined(
        replace(
            program,
            outline=outline,
            guess=outline.join(parts._replace(knots=tables, nodes=[0.0] * len(spans))) / new_sizes,
            sizes=new_sizes,
            weights=weights(outline, mesh, lengths),
            mesh=mesh,
            coarse=np.asarray(False),
            lengths=lengths,
            scales=np.concatenate([program.scales[:1], *scales]),
            shifts=np.zeros(1 + len(outline.equal)),
        )
    )


def moved_multipliers(old: Program, new: Program, multipliers: Array | np.ndarray) -> np.ndarray:
    """Those of single rows carry over. Along a path, the force keeps its place in time. Bounds find theirs anew."""
    moved = []
    for before, after, at in zip(old.outline.rows, new.outline.rows, old.outline.slices, strict=True):
        if before.side == 0 or before.size == 1:
            moved.append(multipliers[at])
            continue
        edges = [
            np.interp(np.linspace(0, 1, row.size + 1), np.linspace(0, 1, len(mesh)), mesh)
            for row, mesh in [(before, old.mesh[before.phase]), (after, new.mesh[after.phase])]
        ]
        moved.append(np.diff(np.interp(edges[1], edges[0], np.append(0, np.cumsum(multipliers[at])))))
    return np.concatenate([*moved, np.zeros(2 * len(new.guess))])
