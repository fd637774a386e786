# The mutants that `make mutate` expects to survive, by group, under the reason why no test can or should kill them.
rules:
  Both sides of the zip have a fixed length:
    - "lots.counts.Count.by_lot: for example, weight in zip(examples, part, strict=False):"
    - "lots.fill.Fill.need: of_bytes, of_inodes = (now or still for now, still in zip(self.pressure(incoming), draining, strict=False))"
  A whole number is above a fraction exactly when it is above the fraction rounded down:
    - "lots.counts.count_up: return path in parts or size > whole.bytes / FINENESS or objects > whole.objects // FINENESS + 1"
    - "lots.counts.count_up: return path in parts or size > whole.bytes // FINENESS or objects > whole.objects / FINENESS + 1"
  The lots are ranked anew before the value is used:
    - "lots.plan.Planner.__init__: self._is_ranked_by_bytes = None"
    - "lots.plan.Planner.__init__: self._is_ranked_by_bytes = True"
    - "lots.plan.Planner.__init__: self._queue: list[tuple[int, str]] = None  # lots by their rank; empty when they must be ranked anew"
    - "lots.plan.Planner.batches: self._queue = None"
    - "lots.plan.Planner.put_back: self._queue = None"
  Every lot of such a step has the same rank, whichever it is:
    - "lots.plan.Planner._excess: return 2"
