rule generate_instance:
    """Build one instance for all the solvers that wait for it. It is deleted after the last."""
    output:
        temp(study.instance_pattern),
    resources:
        host_cores=1,
        host_mb=study.instance_memory_mb,
        mem_mb=study.instance_memory_mb,
        runtime=study.generate_minutes,
    params:
        job=study.job,
    message:
        "Generating an instance, seed={wildcards.seed}"
    shell:
        "{params.job:q} generate {wildcards.key} {wildcards.seed}"
