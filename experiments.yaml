# The published tables: `vndm init DIR --experiment NAME --data MASKS`, or in a checkout
# `make NAME DATA=MASKS`. See docs/reproducing.md.
# `params` overrides params.yaml, and `like` starts from another experiment. `train_like` first gives
# the scale the training keys of a variant or of another scale. `make` prints the `tables`.
# `cpu_minutes` is for ACDC's 80 hearts.

table1:
  cpu_minutes: 20
  tables: [table1]
  params:
    scale: workstation
    run: [vndm, paper_inference]
    baselines: [still, interpolation, mdm, mdm_in_plane, ndm]
    refine: {variants: []}
    evaluate: {reference: paper_inference}

table1-shortening:
  like: table1
  params:
    synthesize: {healthy_shortening: [0.15, 0.25]}

table1-paper:
  like: table1-shortening
  cpu_minutes: 110
  params:
    run: [paper_network]
    evaluate: {reference: paper_network}
    train: {loader_workers: 0}   # on a CPU, handing a sample over costs half as much as making it

table1-ours:
  like: table1
  cpu_minutes: 12
  params:
    run: [from_ed]
    baselines: [tag_fit]
    refine: {variants: [from_ed]}
    evaluate: {reference: tag_fit}

paper-curve:                     # the start of `scale: paper`'s own recipe
  like: table1-shortening
  cpu_minutes: 20
  train_like: paper
  params:
    run: [vndm]
    baselines: [mdm_in_plane, ndm]
    evaluate: {reference: vndm}
    scales:
      workstation:
        train:
          stage1_epochs: 40
          stage2_epochs: 0
          marginal_shares: [0.0125, 0.025]  # after as many updates as in the full run
          validations: 4
          validation_subjects: 4
          threads: 1

paper-start:
  like: paper-curve
  cpu_minutes: 10
  params:
    scales:
      workstation:
        train: {stage1_epochs: 7, marginal_shares: [0.07, 0.14], validations: 1}

ablations:
  like: table1-shortening
  cpu_minutes: 105
  tables: [table2, table3, drift]
  train_like: paper_network
  seeds: 3                       # each variant of `run` is trained this many times
  params:
    run: [vndm, k32, k96, a1_local_only, a2_global_only, a3_no_stage2, a4_separated]
    baselines: [still]
    evaluate: {reference: vndm}
    train: {loader_workers: 0, batch_size: 1}
    scales:
      workstation:
        train:
          widths: [32, 32, 32, 48, 64]
          blended_hearts: 0
          sub_grid_powers: [6.0, 3.0]
          stage1_epochs: 27
          stage2_epochs: 8       # the paper's share of the updates
          validations: 1
          validation_subjects: 1
          validation_grid: [14, 14]

scanner:
  like: table1-ours
  cpu_minutes: 35
  params:
    baselines: [interpolation, mdm, tag_fit]
    synthesize: {motion: varied}
    clip: {tags: grid, noise_mm: 0.3}
    scales: {workstation: {train: {fresh_steps: 4000}}}
