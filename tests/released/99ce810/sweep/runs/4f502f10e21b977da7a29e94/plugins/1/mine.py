from abrlab import Policy


class Mine(Policy):
    def __init__(self, low_s: float = 1.0):
        self.low_s = low_s

    def choose(self, seen):
        return 0 if seen.buffer_s < self.low_s else seen.ladder.rung_count - 1

    def decision_columns(self):
        return {"low_s": self.low_s}
