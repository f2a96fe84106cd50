"""Who enters one result, and where their volumes lie on its grid of stimulus time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bids_tfa.dataset.problems import Problems
from bids_tfa.dataset.timeline.resampling import resample
from bids_tfa.dataset.timeline.stretches import FEW_VOLUMES, Stretch

LEAST_KEPT = 0.2  # fraction of a run that must survive censoring


@dataclass(frozen=True)
class Piece:
    """``count`` grid points from ``start`` on, read at a run's rows ``first``, ``first + step``…"""

    source: str
    start: int
    count: int
    first: float = 0.0
    step: float = 1.0

    @property
    def is_resampled(self) -> bool:
        return self.step != 1 or self.first != round(self.first)


@dataclass(frozen=True)
class TaskPlan:
    """The people who had the same stimuli in a task, on one grid.

    Attributes
    ----------
    repetition_time : float
        Seconds between grid points.
    lengths : list of int
        Grid points in each continuous stretch of stimulus. These are joined in order.
    pieces : dict
        By person, where their runs lie on the grid. Empty if people have no common timeline.
    left_out : dict
        By person, the reason, as words that follow the person's name.
    variant : str
        Tells apart the plans of a task whose people had different stimuli; otherwise "".
    stimuli : list of (str, float)
        For each of ``lengths``, the stimulus, and the seconds into it of the first grid point.
    rows : dict
        By person, their rows of the timeline, also those that are excluded or shared with nobody.
    clocks : dict
        By source, the run's TR and its length, in seconds.
    findings : list of str
        What a reader should know of how the timeline was worked out.
    """

    task: str
    repetition_time: float
    lengths: list[int]
    pieces: dict[str, list[Piece]]
    left_out: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    variant: str = ""
    stimuli: list[tuple[str, float]] = field(default_factory=list)
    rows: dict[str, list[Stretch]] = field(default_factory=dict)
    clocks: dict[str, tuple[float, float]] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)

    @property
    def label(self) -> str:
        """What follows ``task-`` in the names of the results. No two plans share it."""
        return f"{self.task}_stim-{self.variant}" if self.variant else self.task

    @property
    def members(self) -> dict[str, list[str]]:
        """By person, the ``Run.source`` of each run that is used."""
        return {
            subject: list(dict.fromkeys(piece.source for piece in own))
            for subject, own in self.pieces.items()
        }

    def join(self, subject: str, runs: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return :meth:`place`, with each run that is used only in part centred on that part.

        A run has mean 0 as a whole. Without its rests it would stand at a level of its own in every
        node, and the steps between runs would make false edges.
        """
        joined = self.place(subject, runs)
        for source in dict.fromkeys(piece.source for piece in self.pieces[subject]):
            rows = [row for row in self.rows.get(subject, []) if row.source == source]
            step, length = self.clocks.get(source, (0, 0))
            slack = (FEW_VOLUMES + 0.5) * step
            if length - sum(row.duration for row in rows if not row.exclude) > slack:
                part = joined[used := self.scanned(subject, source)]
                counts = np.maximum(np.isfinite(part).sum(axis=0), 1)
                joined[used] = part - np.nansum(part, axis=0) / counts
        return joined

    def place(self, subject: str, runs: Mapping[str, np.ndarray]) -> np.ndarray:
        """Put a person's (acquired volumes, F) runs, given by source, on the grid.

        Returns (sum(lengths), F), with NaN rows where the person is censored or was not scanned.
        """
        given = [runs[piece.source] for piece in self.pieces[subject]]
        dtype = np.result_type(np.float32, *{values.dtype for values in given})
        joined = np.full_like(given[0], np.nan, dtype, shape=(sum(self.lengths), given[0].shape[1]))
        for piece, values in zip(self.pieces[subject], given, strict=True):
            span = slice(piece.start, piece.start + piece.count)
            joined[span] = resample(values, piece.first, piece.step, piece.count)
        return joined

    def scanned(self, subject: str, source: str | None = None) -> np.ndarray:
        """Return which grid points a person, or one of their runs, has, censored or not."""
        scanned = np.zeros(sum(self.lengths), bool)
        for piece in self.pieces[subject]:
            scanned[piece.start : piece.start + piece.count] |= source in (None, piece.source)
        return scanned

    def only(self, subjects: Sequence[str]) -> "TaskPlan":
        """Return the plan for some of its people, on the same grid."""
        return replace(self, pieces={subject: self.pieces[subject] for subject in subjects})

    def without(self, reasons: Mapping[str, str]) -> "TaskPlan":
        """Leave people out, with a warning. ``reasons`` are worded as ``left_out``."""
        grouped = Problems()
        for subject, reason in reasons.items():
            ending = f"and is left out of ISFC and decoding of task-{self.label}."
            grouped.warn(f"sub-{subject}", f"{reason}, {ending}")
        return replace(
            self.only([subject for subject in self.pieces if subject not in reasons]),
            left_out={**self.left_out, **reasons},
            warnings=self.warnings + grouped.warnings,
        )
