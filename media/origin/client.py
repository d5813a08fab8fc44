"""Asking an origin again, or its mirror, within limits."""

import time
from collections import Counter
from collections.abc import Callable, Sequence

from abrlab.media.origin.access import Access, Url
from abrlab.media.origin.exchange import Fault, Reply, Wanted, exchange
from abrlab.media.store import Unavailable

_PAUSES_S = (0.0, 0.1, 0.4, 1.0, 2.0)
"""Before each try."""
_SILENCES = 3
"""A server that says nothing is given up on soon enough for this many tries."""
_LONGEST_RETRY_AFTER_S = 60.0
"""A longer Retry-After is cut to this, or to the timeout if that is longer."""


class Client:
    def __init__(self, access: Access, timeout_s: float) -> None:
        self.access, self.timeout_s = access, timeout_s
        self._failed_at_s: dict[str, float] = {}
        self._postponed: dict[Url, tuple[float, Fault]] = {}
        """When each URL that was answered with Retry-After may be asked again, and that answer."""

    def get(
        self, mirrors: Sequence[Url], wanted: Wanted, check: Callable[[Reply], None] = lambda reply: None
    ) -> Reply:
        """The first reply on which `check` raises no `Fault`. A server that failed lately is asked last."""
        deadline_s = time.monotonic() + self.timeout_s
        due_s, tries, faults = dict.fromkeys(mirrors, 0.0), Counter[Url](), dict[Url, Fault]()
        for url in mirrors:
            if postponed := self._postponed.get(url):
                due_s[url], faults[url] = postponed
        while due_s:
            now_s = time.monotonic()
            url = min(due_s, key=lambda url: (max(due_s[url], now_s), self._failed_at_s.get(url.site, 0.0)))
            if faults and max(due_s[url], now_s) >= deadline_s:
                break
            time.sleep(max(due_s[url] - now_s, 0.0))
            # A mirror that trickles must leave the others some time.
            within_s = min(deadline_s - time.monotonic(), self.timeout_s / min(len(due_s), _SILENCES))
            try:
                reply = exchange(url, wanted, self.access, within_s, self.timeout_s / _SILENCES)
                check(reply)
                return reply
            except Fault as fault:
                now_s, tries[url] = time.monotonic(), tries[url] + 1
                faults[url], self._failed_at_s[url.site] = fault, now_s
                due_s[url] = now_s + _PAUSES_S[min(tries[url], len(_PAUSES_S) - 1)]
                if fault.retry_after_s is not None:
                    wait_s = min(fault.retry_after_s, max(_LONGEST_RETRY_AFTER_S, self.timeout_s))
                    due_s[url] = max(due_s[url], now_s + wait_s)
                    waiting = {key: each for key, each in self._postponed.items() if each[0] > now_s}
                    self._postponed = waiting | {url: (now_s + wait_s, fault)}
                elif tries[url] >= fault.tries:
                    del due_s[url]
        reasons = "; ".join(f"{url}: {fault}" for url, fault in faults.items())
        raise Unavailable(reasons, all(fault.is_missing for fault in faults.values()))
