"""Earlier searches and studies as sources for transfer learning."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fbmco._utils.global_state import warn_at_caller
from fbmco.errors import InvalidValue, NoEffectWarning
from fbmco.loop.renaming import check_names, describe_mismatch
from fbmco.loop.warm_start_inputs import by_name, source_of, study_of
from fbmco.problem import Source
from fbmco.sklearn.translation import Translation
from fbmco.warm_start.transfer_learning import ranked_source


def sources_of(given: Any, translation: Translation, scores_of: Callable[[Any], Any]) -> dict[str, Source]:
    """Read `learn_from`. `scores_of` picks the scores from `cv_results_`."""
    sources = {}
    for name, renamed in by_name(given, _is_results).items():
        each = renamed.study
        if hasattr(each, "fit") and not hasattr(each, "cv_results_"):
            raise InvalidValue(
                "learn_from has a search that is not fitted, as happens when it is cloned. Give its cv_results_."
            )
        if _is_results(results := getattr(each, "cv_results_", each)):
            losses = np.nan_to_num(-np.asarray(scores_of(results), dtype=float), nan=np.inf)
            source = ranked_source(name, list(results["params"]), losses)
        else:
            source = source_of(name, study_of(each))
        source = renamed.apply(source)
        check_names(source, translation.searched())
        if mismatch := describe_mismatch(source, translation.searched()):
            warn_at_caller(mismatch, NoEffectWarning)
        sources[name] = replace(source, params=list(map(translation.params_of, source.params)))
    return sources


def _is_results(given: Any) -> bool:
    is_table = isinstance(given, Mapping) or hasattr(given, "columns")
    return is_table and "params" in given and any(str(key).startswith("mean_test_") for key in given)
