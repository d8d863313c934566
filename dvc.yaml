# Each stage depends on the library code that it imports.
stages:
  phantom:
    desc: Draw made-up ED and ES masks, the default data.
    cmd: python -m stages.phantom
    deps:
      - stages/phantom.py
      - pipeline/vndm/core
      - pipeline/vndm/paper/params.py
      - pipeline/vndm/simulation
    params:
      - phantom
      - scales.${scale}.phantom
    outs:
      - data/phantom

  preprocess:
    desc: Turn masks into point clouds; split the subjects.
    cmd: python -m stages.preprocess
    deps:
      - stages/preprocess.py
      - pipeline/vndm/core
      - pipeline/vndm/geometry
      - pipeline/vndm/masks
      - pipeline/vndm/paper/params.py
      - ${data.dir}
    params:
      - data
      - preprocess
      - scales.${scale}.preprocess
    outs:
      - data/preprocess

  fit:
    desc: Fit the wall to each heart at ED and ES (Eq. 1-4).
    cmd: python -m stages.fit
    deps:
      - stages/fit.py
      - pipeline/vndm/core
      - pipeline/vndm/geometry
      - pipeline/vndm/masks
      - pipeline/vndm/paper/networks
      - pipeline/vndm/paper/params.py
      - pipeline/vndm/paper/shape_learning.py
      - pipeline/vndm/paper/warping.py
      - pipeline/vndm/simulation
      - pipeline/vndm/tags
      - pipeline/vndm/wall
      - data/preprocess
    params:
      - fit
      - preprocess.cloud
      - scales.${scale}.fit
    outs:
      - data/fit

  synthesize:
    desc: Simulate each heart's cycle (Eq. 5-6).
    cmd: python -m stages.synthesize
    deps:
      - stages/synthesize.py
      - pipeline/vndm/core
      - pipeline/vndm/geometry
      - pipeline/vndm/paper/params.py
      - pipeline/vndm/simulation
      - data/fit
    params:
      - synthesize
      - scales.${scale}.synthesize
    outs:
      - data/synthesize

  clip:
    desc: Cut the cycles with imaging planes to get the tags.
    cmd: python -m stages.clip
    deps:
      - stages/clip.py
      - pipeline/vndm/core
      - pipeline/vndm/geometry
      - pipeline/vndm/paper/params.py
      - pipeline/vndm/simulation
      - pipeline/vndm/tags
      - data/synthesize
    params:
      - clip
    outs:
      - data/clip

  train:
    matrix:
      variant: ${run}
    desc: Train a variant of the network (Eq. 7-11).
    cmd: python -m stages.train ${item.variant}
    deps:
      - stages/train.py
      - pipeline/vndm/core
      - pipeline/vndm/geometry
      - pipeline/vndm/paper/networks
      - pipeline/vndm/paper/params.py
      - pipeline/vndm/paper/training
      - pipeline/vndm/simulation
      - pipeline/vndm/tags
      - data/fit
      - data/synthesize
      - data/clip
    params:
      - train
      - synthesize
      - clip
      - scales.${scale}.synthesize
      - scales.${scale}.train
      - variants.${item.variant}
    outs:
      - data/train/${item.variant}/model.pt
    plots:
      - data/train/${item.variant}/curve.csv:
          x: step
          y: validation_mae_mm

  rollout:
    matrix:
      variant: ${run}
    desc: Recover the test cycles with a trained network.
    cmd: python -m stages.rollout ${item.variant}
    deps:
      - stages/rollout.py
      - pipeline/vndm/core
      - pipeline/vndm/geometry
      - pipeline/vndm/paper/networks
      - pipeline/vndm/paper/params.py
      - pipeline/vndm/paper/runs.py
      - pipeline/vndm/paper/training
      - pipeline/vndm/paper/tuning.py
      - pipeline/vndm/simulation
      - pipeline/vndm/tags
      - data/synthesize
      - data/clip
      - data/train/${item.variant}/model.pt
    params:
      - train.device
    outs:
      - data/rollout/${item.variant}

  refine:
    matrix:
      variant: ${run}
    desc: Refine a network's result with the tag fit.
    cmd: python -m stages.refine ${item.variant}
    deps:
      - stages/refine.py
      - pipeline/vndm/alignment
      - pipeline/vndm/core
      - pipeline/vndm/fit
      - pipeline/vndm/geometry
      - pipeline/vndm/paper/baselines
      - pipeline/vndm/paper/networks
      - pipeline/vndm/paper/params.py
      - pipeline/vndm/paper/runs.py
      - pipeline/vndm/paper/tuning.py
      - pipeline/vndm/simulation
      - pipeline/vndm/tags
      - pipeline/vndm/wall
      - data/synthesize
      - data/clip
      - data/train/${item.variant}/model.pt
      - data/rollout/${item.variant}
    params:
      - refine
      - baseline.tag_fit
      - scales.${scale}.baseline
    outs:
      - data/refine/${item.variant}

  baseline:
    matrix:
      name: ${baselines}
    desc: Tune a baseline, and recover the test cycles.
    cmd: python -m stages.baseline ${item.name}
    deps:
      - stages/baseline.py
      - pipeline/vndm/alignment
      - pipeline/vndm/core
      - pipeline/vndm/fit
      - pipeline/vndm/geometry
      - pipeline/vndm/paper/baselines
      - pipeline/vndm/paper/params.py
      - pipeline/vndm/paper/runs.py
      - pipeline/vndm/paper/tuning.py
      - pipeline/vndm/simulation
      - pipeline/vndm/tags
      - pipeline/vndm/wall
      - data/synthesize
      - data/clip
    params:
      - baseline.${item.name}
      - scales.${scale}.baseline
    outs:
      - data/baseline/${item.name}

  evaluate:
    desc: Score the methods; write the metrics and Tables 1-3.
    cmd: python -m stages.evaluate
    deps:
      - stages/evaluate.py
      - pipeline/vndm/analysis
      - pipeline/vndm/core
      - pipeline/vndm/geometry
      - pipeline/vndm/paper/networks
      - pipeline/vndm/paper/params.py
      - pipeline/vndm/paper/results
      - pipeline/vndm/paper/runs.py
      - pipeline/vndm/paper/settings.py
      - pipeline/vndm/paper/training
      - pipeline/vndm/paper/tuning.py
      - pipeline/vndm/simulation
      - pipeline/vndm/tags
      - data/fit
      - data/synthesize
      - data/clip
      - data/baseline
      - data/rollout
      - data/refine
    params:
      - evaluate
      - scale
      - data
      - run
      - baselines
      - refine.variants
    outs:
      - data/evaluate
      - metrics/tables:
          cache: false
    metrics:
      - metrics/methods:
          cache: false

  figures:
    desc: Draw the paper's figures.
    cmd: python -m stages.figures
    deps:
      - stages/figures.py
      - pipeline/vndm/core
      - pipeline/vndm/geometry
      - pipeline/vndm/masks
      - pipeline/vndm/paper/params.py
      - pipeline/vndm/paper/results
      - pipeline/vndm/paper/runs.py
      - pipeline/vndm/paper/tuning.py
      - pipeline/vndm/simulation
      - pipeline/vndm/tags
      - ${data.dir}
      - data/preprocess
      - data/fit
      - data/synthesize
      - data/clip
      - data/baseline
      - data/rollout
      - data/refine
      - data/evaluate
    params:
      - run
      - baselines
      - refine.variants
      - preprocess.masks
    outs:
      - metrics/figures:
          cache: false

  recover:
    foreach: ${studies}
    do:
      desc: Recover motion and strain from one of your studies.
      cmd: python -m stages.recover ${key}
      deps:
        - stages/recover.py
        - pipeline/vndm/alignment
        - pipeline/vndm/analysis
        - pipeline/vndm/core
        - pipeline/vndm/fit
        - pipeline/vndm/geometry
        - pipeline/vndm/masks
        - pipeline/vndm/paper/baselines
        - pipeline/vndm/paper/networks
        - pipeline/vndm/paper/params.py
        - pipeline/vndm/paper/study_files.py
        - pipeline/vndm/reporting
        - pipeline/vndm/scans
        - pipeline/vndm/segmentation
        - pipeline/vndm/study
        - pipeline/vndm/tags
        - pipeline/vndm/wall
        - ${item.dir}
      params:
        - studies.${key}
        - preprocess.masks
      outs:
        - data/recover/${key}
