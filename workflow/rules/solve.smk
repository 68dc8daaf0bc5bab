rule compile_kernel:
    """Fill Numba's disk cache once, so that the runs do not each compile the kernel."""
    output:
        temp(touch(study.kernel_receipt)),
    priority: 3
    resources:
        host_cores=1,
        mem_mb=2000,
        runtime=20,
    params:
        job=study.job,
    message:
        "Compiling the kernel, unless it is cached"
    shell:
        "{params.job:q} compile"


rule solve_instance:
    """Run one solver on one instance. A crash or a time-out is a record like any other."""
    input:
        study.run_inputs,
    output:
        study.record_pattern,
    log:
        study.log_pattern,
    # Solving comes before generating more, so that few instances are on disk at a time.
    priority: 1
    threads: study.run_threads
    resources:
        host_cores=study.run_threads,
        host_mb=study.run_memory_mb,
        mem_mb=study.run_memory_mb,
        runtime=study.run_minutes,
    params:
        job=study.job,
        label=study.run_label,
    message:
        "Solving {params.label}"
    shell:
        "{params.job:q} solve {wildcards.key} {wildcards.seed} {threads}"
