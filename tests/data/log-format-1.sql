CREATE TABLE public.fbmco_leases (
    study text NOT NULL,
    run text NOT NULL,
    heartbeat text NOT NULL
);
CREATE TABLE public.fbmco_log (
    study text NOT NULL,
    number bigint NOT NULL,
    id text NOT NULL,
    entry json NOT NULL
);
CREATE VIEW public.fbmco_steps AS
 SELECT curves.study,
    curves.trial,
    curves.step,
    curves.metrics
   FROM ( SELECT reports.study,
            reports.trial,
            reports.step,
            reports.metrics,
            reports.place,
            max(reports.place) FILTER (WHERE (reports.step = 1)) OVER (PARTITION BY reports.study, reports.trial) AS start
           FROM ( SELECT fbmco_log.study,
                    ((steps.report ->> 0))::bigint AS trial,
                    ((steps.report ->> 1))::bigint AS step,
                    ((steps.report -> 2))::jsonb AS metrics,
                    ARRAY[fbmco_log.number, steps."position"] AS place
                   FROM public.fbmco_log,
                    LATERAL json_array_elements(((regexp_replace(regexp_replace((fbmco_log.entry)::text, '\\ud[89ab]..(?!\\ud[c-f])|\\u0000'::text, '\\ufffd'::text, 'g'::text), '(?<!\\ud[89ab]..)\\ud[c-f]..'::text, '\\ufffd'::text, 'g'::text))::json -> 'steps'::text)) WITH ORDINALITY steps(report, "position")) reports) curves
  WHERE (curves.place >= curves.start);
CREATE VIEW public.fbmco_trials AS
 SELECT DISTINCT ON (fbmco_log.study, trial.number) fbmco_log.study,
    trial.number,
    trial.state,
    trial.params,
    ((trial.metrics ->> 'value'::text))::double precision AS value,
    trial.metrics,
    trial.stderrs,
    trial.origin,
    trial.reason,
    trial.note,
    to_timestamp(trial.created_at) AS created_at,
    to_timestamp(trial.finished_at) AS finished_at
   FROM public.fbmco_log,
    LATERAL json_to_recordset(((regexp_replace(regexp_replace((fbmco_log.entry)::text, '\\ud[89ab]..(?!\\ud[c-f])|\\u0000'::text, '\\ufffd'::text, 'g'::text), '(?<!\\ud[89ab]..)\\ud[c-f]..'::text, '\\ufffd'::text, 'g'::text))::json -> 'trials'::text)) trial(number bigint, state text, params jsonb, metrics jsonb, stderrs jsonb, origin text, reason text, note text, created_at double precision, finished_at double precision)
  ORDER BY fbmco_log.study, trial.number, fbmco_log.number DESC;
INSERT INTO public.fbmco_log VALUES ('fixture', 1, '0e29477c0f8c61ba', '{"id": "0e29477c0f8c61ba", "format": 1, "settings": {"name": "s6f040ab7", "space_since": 0, "memory": {}, "loop": {"seed": 7, "noisy": null, "strategy": "auto", "design": "sobol", "replicate": null, "answer": "auto"}, "steps": {"count": 4, "keep": "best", "nan": "skip"}, "goals": {"loss": {"kind": "minimize", "lower": null, "upper": null}, "memory": {"kind": "limit", "lower": null, "upper": 8.0}}, "direction": "minimize", "cost": {"allowance": 100.0, "metric": null}, "space": {"parameters": {"rate": {"type": "real", "low": 0.001, "high": 1, "log": true, "step": null, "when": null}, "shape": {"type": "categorical", "choices": [{"tuple": [1, 2]}, null], "ordered": false, "when": null, "descriptors": "501c1ebad9660fd78bf9facb5f60c8cd8109b37c46588f16623e3d350ffcf14e"}}, "linear": [], "predicates": [], "takes_array": false}}, "attachments": {"501c1ebad9660fd78bf9facb5f60c8cd8109b37c46588f16623e3d350ffcf14e": "k05VTVBZAQB2AHsnZGVzY3InOiAnPGY4JywgJ2ZvcnRyYW5fb3JkZXInOiBGYWxzZSwgJ3NoYXBlJzogKDIsIDEpLCB9ICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgIAoAAAAAAADwPwAAAAAAAAhA"}}');
INSERT INTO public.fbmco_log VALUES ('fixture', 2, '6b0614f79ce20da8', '{"id": "6b0614f79ce20da8", "previous": "0e29477c0f8c61ba", "format": 1, "settings": {"knowledge": "cb0c489dd191ffba0708ecfd8a9f10461ea059a1f78ee2ca8954c2b5c52ba18c"}, "attachments": {"cb0c489dd191ffba0708ecfd8a9f10461ea059a1f78ee2ca8954c2b5c52ba18c": "eyJndWVzc2VzIjogWyJ7XCJyYXRlXCI6IDAuMDF9Il0sICJzb3VyY2VzIjogW119"}}');
INSERT INTO public.fbmco_log VALUES ('fixture', 3, '8fef701545f5bb14', '{"id": "8fef701545f5bb14", "previous": "6b0614f79ce20da8", "format": 1, "trials": [{"number": 0, "state": "done", "origin": "told", "created_at": 1798133684.5572987, "finished_at": 1798133684.5573668, "diagnostics": {}, "stderrs": {"loss": 0.1}, "reruns": 0, "allowed": true, "violation": 0.0, "params": {"rate": 0.1, "shape": {"tuple": [1, 2]}}, "metrics": {"loss": 0.5, "memory": 2.0, "profile": [1.0, 2.0], "seconds taken": 4.0}, "corrections": []}]}');
INSERT INTO public.fbmco_log VALUES ('fixture', 4, 'a7be49b551903fee', '{"id": "a7be49b551903fee", "previous": "8fef701545f5bb14", "format": 1, "trials": [{"number": 0, "state": "done", "origin": "told", "note": "misread", "created_at": 1798133684.5572987, "finished_at": 1798133684.5573668, "diagnostics": {}, "stderrs": {}, "reruns": 0, "allowed": true, "violation": 0.0, "params": {"rate": 0.1, "shape": {"tuple": [1, 2]}}, "metrics": {"loss": 0.25, "memory": 2.0, "profile": [1.0, 2.0], "seconds taken": 4.0}, "corrections": [{"at": 1798133684.5648835, "state": "done", "params": {"rate": 0.1, "shape": {"tuple": [1, 2]}}, "value": 0.5, "stderr": 0.1, "reason": null, "metrics": {"loss": 0.5, "memory": 2.0, "profile": [1.0, 2.0], "seconds taken": 4.0}, "stderrs": {"loss": 0.1}}]}]}');
INSERT INTO public.fbmco_log VALUES ('fixture', 5, '7d7dc4e99504ce81', '{"id": "7d7dc4e99504ce81", "previous": "a7be49b551903fee", "format": 1, "settings": {"space_since": 1, "space": {"parameters": {"rate": {"type": "real", "low": 0.001, "high": 1, "log": true, "step": null, "when": null}, "shape": {"type": "categorical", "choices": [{"tuple": [1, 2]}, null], "ordered": false, "when": null, "descriptors": "501c1ebad9660fd78bf9facb5f60c8cd8109b37c46588f16623e3d350ffcf14e"}, "depth": {"type": "integer", "low": 1, "high": 4, "log": false, "step": 1, "when": null}}, "linear": [], "predicates": [], "takes_array": false}}, "trials": [{"number": 0, "state": "done", "origin": "told", "note": "misread", "created_at": 1798133684.5572987, "finished_at": 1798133684.5573668, "diagnostics": {}, "stderrs": {}, "reruns": 0, "allowed": true, "violation": 0.0, "params": {"rate": 0.1, "shape": {"tuple": [1, 2]}, "depth": 2}, "metrics": {"loss": 0.25, "memory": 2.0, "profile": [1.0, 2.0], "seconds taken": 4.0}, "corrections": [{"at": 1798133684.5648835, "state": "done", "params": {"rate": 0.1, "shape": {"tuple": [1, 2]}}, "value": 0.5, "stderr": 0.1, "reason": null, "metrics": {"loss": 0.5, "memory": 2.0, "profile": [1.0, 2.0], "seconds taken": 4.0}, "stderrs": {"loss": 0.1}}]}], "earlier_spaces": [[1, 1798133684.585111, {"parameters": {"rate": {"type": "real", "low": 0.001, "high": 1, "log": true, "step": null, "when": null}, "shape": {"type": "categorical", "choices": [{"tuple": [1, 2]}, null], "ordered": false, "when": null, "descriptors": "501c1ebad9660fd78bf9facb5f60c8cd8109b37c46588f16623e3d350ffcf14e"}}, "linear": [], "predicates": [], "takes_array": false}]], "attachments": {"501c1ebad9660fd78bf9facb5f60c8cd8109b37c46588f16623e3d350ffcf14e": "k05VTVBZAQB2AHsnZGVzY3InOiAnPGY4JywgJ2ZvcnRyYW5fb3JkZXInOiBGYWxzZSwgJ3NoYXBlJzogKDIsIDEpLCB9ICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgIAoAAAAAAADwPwAAAAAAAAhA"}}');
INSERT INTO public.fbmco_log VALUES ('fixture', 6, 'f4e13062abfc69b9', '{"id": "f4e13062abfc69b9", "previous": "7d7dc4e99504ce81", "format": 1, "trials": [{"number": 1, "state": "pending", "origin": "guess", "created_at": 1798133684.6319182, "diagnostics": {"expected cost": 4.0001}, "stderrs": {}, "reruns": 0, "allowed": true, "violation": 0.0, "params": {"rate": 0.01, "shape": null, "depth": 3}, "metrics": {}, "corrections": []}]}');
INSERT INTO public.fbmco_log VALUES ('fixture', 7, '089330761644e475', '{"id": "089330761644e475", "previous": "f4e13062abfc69b9", "format": 1, "trials": [{"number": 1, "state": "failed", "origin": "guess", "reason": "diverged", "created_at": 1798133684.6319182, "finished_at": 1798133684.649785, "diagnostics": {"expected cost": 4.0001}, "stderrs": {}, "reruns": 0, "allowed": true, "violation": 0.0, "params": {"rate": 0.01, "shape": null, "depth": 3}, "metrics": {"seconds taken": 1.0}, "corrections": []}]}');
INSERT INTO public.fbmco_log VALUES ('fixture', 8, '97c5c51004ec9c08', '{"id": "97c5c51004ec9c08", "previous": "089330761644e475", "format": 1, "trials": [{"number": 2, "state": "pending", "origin": "design", "created_at": 1798133684.719647, "log_density": 0.0, "diagnostics": {"expected cost": 1.1051855274782747}, "stderrs": {}, "reruns": 0, "allowed": true, "violation": 0.0, "params": {"rate": 0.08938827465840476, "shape": null, "depth": 1}, "metrics": {}, "corrections": []}]}');
INSERT INTO public.fbmco_log VALUES ('fixture', 9, '6e373866aba03b83', '{"id": "6e373866aba03b83", "previous": "97c5c51004ec9c08", "format": 1, "trials": [{"number": 2, "state": "excluded", "origin": "design", "reason": "cancelled", "created_at": 1798133684.719647, "finished_at": 1798133684.7239902, "log_density": 0.0, "diagnostics": {"expected cost": 1.1051855274782747}, "stderrs": {}, "reruns": 0, "allowed": true, "violation": 0.0, "params": {"rate": 0.08938827465840476, "shape": null, "depth": 1}, "metrics": {}, "corrections": []}]}');
INSERT INTO public.fbmco_log VALUES ('fixture', 10, 'af1a9f72cf12dcc7', '{"id": "af1a9f72cf12dcc7", "previous": "6e373866aba03b83", "format": 1, "trials": [{"number": 3, "state": "pending", "origin": "design", "created_at": 1798133684.741466, "log_density": 0.0, "diagnostics": {"expected cost": 3.6208981931052024}, "stderrs": {}, "reruns": 0, "allowed": true, "violation": 0.0, "params": {"rate": 0.0027626023560115365, "shape": {"tuple": [1, 2]}, "depth": 3}, "metrics": {}, "corrections": []}]}');
INSERT INTO public.fbmco_log VALUES ('fixture', 11, '34849b7ae7ac39c5', '{"id": "34849b7ae7ac39c5", "previous": "af1a9f72cf12dcc7", "format": 1, "steps": [[3, 1, {"loss": {"$float": "nan"}, "seconds taken": 1.0}]]}');
INSERT INTO public.fbmco_log VALUES ('fixture', 12, 'b43627a5ef20aa99', '{"id": "b43627a5ef20aa99", "previous": "34849b7ae7ac39c5", "format": 1, "steps": [[3, 2, {"loss": 0.75, "seconds taken": 2.0}]]}');
ALTER TABLE ONLY public.fbmco_leases
    ADD CONSTRAINT fbmco_leases_pkey PRIMARY KEY (study, run);
ALTER TABLE ONLY public.fbmco_log
    ADD CONSTRAINT fbmco_log_pkey PRIMARY KEY (study, number);
