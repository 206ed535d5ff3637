"""Count the kernels, bytes and trips to the host in a program that XLA has optimised for a GPU.

A loop counts as often as it runs, or once if only the device knows that. A branch counts as its dearest side. A kernel
moves each of its operands and results once, or just the part that it slices or updates; the card's cache is ignored.
"""

import math
import re
from collections import Counter
from typing import NamedTuple

_HEADING = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.+?) ([a-z][a-z-]*)\((.*?)\)(.*)")
_NO_WORK = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
_SLICING = {"slice", "dynamic-slice", "gather"}
_BETWEEN_CARDS = ("all-reduce", "all-gather", "collective-permute", "all-to-all", "reduce-scatter")


class Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: list[str]
    details: str

    @property
    def bytes(self):
        arrays = re.findall(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]", self.shape)
        return sum(_width(kind) * math.prod(int(n) for n in sizes.split(",") if n) for kind, sizes in arrays)

    def called(self, key):
        listed = re.findall(rf"{key}=(\{{.*?\}}|%[^,\s]+)", self.details)
        return re.findall(r"%([^,\s}]+)", " ".join(listed))


def _width(kind):
    return 1 if kind == "pred" else int(re.search(r"\d+", kind)[0]) // 8


class Program:
    """The computations of an optimised HLO module, from its text."""

    def __init__(self, text):
        self.computations, inside = {}, {}
        for line in text.splitlines():
            if heading := _HEADING.match(line):
                inside = self.computations.setdefault("entry" if heading[1] else heading[2], {})
            elif match := _INSTRUCTION.match(line):
                inside[match[1]] = Instruction(*match.group(1, 2, 3), re.findall(r"%([^,\s]+)", match[4]), match[5])

    def counts(self, name="entry"):
        """A Counter of "kernels", "bytes", "host" trips, bytes "between" cards, and products that round to "tf32"."""
        total, own = Counter(), self.computations[name]
        for step in own.values():
            if step.operation == "while":
                trips = self._trips(step)
                total += Counter({key: n * (trips or 1) for key, n in self.counts(*step.called("body")).items()})
                total["host"] += trips is None
            elif step.operation == "conditional":
                sides = [side for key in ("branch_computations", "_computation") for side in step.called(key)]
                total += max(map(self.counts, sides), key=lambda counts: counts["bytes"]) + Counter(host=1)
            elif step.operation == "call":
                total += self.counts(*step.called("to_apply"))
            elif step.operation.startswith(_BETWEEN_CARDS) and not step.operation.endswith("-done"):
                total += Counter(kernels=1, between=sum(own[name].bytes for name in step.operands))
            elif step.operation not in _NO_WORK and not step.operation.endswith("-done"):
                total += Counter(kernels=1, bytes=self.moved(step, own), tf32=self._rounds(step))
        return total

    @staticmethod
    def _trips(loop):
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.details)
        return int(known[1]) if known else None

    def loops(self, name="entry"):
        """The trips and the body's name of each loop, from the outside in."""
        for step in self.computations[name].values():
            if step.operation == "while":
                yield self._trips(step), step.called("body")[0]
                yield from self.loops(*step.called("body"))

    def _rounds(self, step):
        """Whether it multiplies float32 matrices at less than full precision."""
        inside = self.computations[step.called("calls")[0]].values() if step.operation == "fusion" else [step]
        products = [x for x in inside if x.operation == "dot" or "gemm" in x.details.partition("metadata")[0]]
        return any("f32" in x.shape and "highest" not in x.details.lower() for x in products)

    def moved(self, step, siblings):
        """The bytes that one kernel reads and writes."""
        if step.operation != "fusion":
            return step.bytes + sum(siblings[name].bytes for name in set(step.operands))
        inside = self.computations[step.called("calls")[0]]

        def read(value):
            parts = 0
            for user in (user for user in inside.values() if value.name in user.operands):
                first = user.operands[0] == value.name
                if user.operation == "bitcast":
                    parts += read(user) or value.bytes * (user.name == list(inside)[-1])
                elif not (first and user.operation in ("dynamic-update-slice", "scatter")):
                    parts += user.bytes if first and user.operation in _SLICING else value.bytes
            return min(parts, value.bytes)

        updates = [x for x in inside.values() if x.operation == "dynamic-update-slice"]
        untouched = sum(x.bytes - inside[x.operands[1]].bytes for x in updates)
        return sum(read(x) for x in inside.values() if x.operation == "parameter") + max(step.bytes - untouched, 0)
