"""Make a directory's calls fail as NFS's can, for the tests and the benchmarks."""

import builtins
import errno
import os
import random
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from fbmco.storage import directory


@contextmanager
def faulty_nfs(seed, rate=0.2, stale_for=2):
    """Count the faults of a client that remembers listings and missing names, and loses some replies.

    It remembers for so many calls, not for a time, so that the same seed always gives the same faults.
    """
    rng, faults = random.Random(seed), Counter()
    link, listdir, stat = os.link, os.listdir, os.stat
    listings, missing = {}, {}

    def is_ours(path):
        return "transactions" in str(path)

    def fault(name, code):
        faults[name] += 1
        return OSError(code, os.strerror(code))

    def lying_link(source, target):
        if rng.random() < rate / 4:
            raise fault("link lost", errno.EIO)
        link(source, target)
        missing.pop(target, None)
        if rng.random() < rate:
            raise fault("link made, but failed", rng.choice([errno.EEXIST, errno.EIO]))

    def stale_listdir(path="."):
        if listings.get(path):
            faults["stale listing"] += 1
            return listings[path].pop()
        names = listdir(path)
        listings[path] = [names] * stale_for * is_ours(path)
        return names

    def remembering(call):
        def stale(path, *arguments, **options):
            if not is_ours(path):
                return call(path, *arguments, **options)
            if missing.get(path) and path.endswith(".json"):
                missing[path] -= 1
                raise fault("stale no such file", errno.ENOENT)
            try:
                return call(path, *arguments, **options)
            except FileNotFoundError:
                missing[path] = stale_for * (rng.random() < rate)
                raise

        return stale

    def stale_stat(path, **options):
        found = remembering(stat)(path, **options)
        is_stale = str(path).endswith(".tmp") and rng.random() < 0.5
        return os.stat_result([*found[:3], 1, *found[4:]]) if is_stale else found  # the count of links

    def stale_open(path, *arguments, **options):
        if is_ours(path) and path.endswith(".json") and rng.random() < rate / 20:
            raise fault("stale handle", errno.ESTALE)
        return remembering(builtins.open)(path, *arguments, **options)

    with ExitStack() as stack:
        stack.enter_context(patch.multiple(os, link=lying_link, listdir=stale_listdir, stat=stale_stat))
        stack.enter_context(patch.object(directory, "open", stale_open, create=True))
        yield faults
