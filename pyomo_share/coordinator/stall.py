"""How the methods tell that they have stopped making progress."""

import math
from dataclasses import dataclass


@dataclass
class Stall:
    """Counts the rounds since an error last fell to half of its `mark`."""

    mark: float = math.inf
    rounds: int = 0

    def observe(self, error: float) -> int:
        self.mark, self.rounds = (error, 0) if error < self.mark / 2 else (self.mark, self.rounds + 1)
        return self.rounds
