"""What the study changes in Snakemake's scheduler."""

import inspect
from types import SimpleNamespace

import pytest
from snakemake.cli import get_argument_parser
from snakemake.scheduling.job_scheduler import JobRateLimiter, JobScheduler

from dpme.study.workflow import _lift_rate_limit


@pytest.mark.parametrize(("words", "kept"), [([], False), (["--max-jobs-per-timespan=5/1m"], True)])
def test_only_the_default_rate_limit_is_lifted(words, kept):
    assert "self.job_rate_limiter" in inspect.getsource(JobScheduler)
    limit = get_argument_parser().parse_args(words).max_jobs_per_timespan
    scheduler = SimpleNamespace(job_rate_limiter=JobRateLimiter(limit))
    _lift_rate_limit(scheduler)
    assert (scheduler.job_rate_limiter is not None) == kept
