# Every setting of the pipeline; docs/params.md explains how they combine.
# "Paper" marks a value from Ye et al., arXiv 2411.15233.

scale: demo                      # demo | workstation | paper: picks an entry of `scales`

data:
  dir: data/phantom              # a folder or ZIP of masks; the default is the phantom stage's output

run: [vndm]                      # the variants to train and score
baselines: [still, interpolation, mdm, mdm_in_plane, ndm, tag_fit]

# Each variant overrides keys of `train` or of `scales.<scale>.train`.
variants:
  vndm: {}
  k4: {cue_neighbours: 4}                        # Table 2, continued to where k can matter
  k8: {cue_neighbours: 8}
  k32: {cue_neighbours: 32}                      # Table 2
  k96: {cue_neighbours: 96}                      # Table 2
  a1_local_only: {global_deformation: false}     # Table 3
  a2_global_only: {local_deformation: false}     # Table 3
  a3_no_stage2: {stage2_frames: 2}               # Table 3; stage I goes on, so the steps are as many
  a4_separated: {mixed_views: false}             # Table 3
  absolute_values: {cue_values: absolute}        # the paper's literal cross-attention value
  no_wall_features: {wall_features: false}       # the paper's inputs, where the scale adds ours
  one_pass: {passes: 1}                          # no feedback within a frame
  paper_inference: {passes: 1, smooth_steps: null}  # and no smoothing either
  seed1: {seed: 1}                               # vndm again, to tell a difference from noise
  seed2: {seed: 2}
  paper_network:                                 # that of `scale: paper` at any scale, trained by our quicker recipe
    widths: [32, 64, 128, 256, 512]
    key_grid: null
    wall_features: false
    passes: 1
    smooth_steps: null
    flow_blocks: 2
    solver: rk4
    initialisation: directional                  # from here on the recipe; see docs/paper.md
    optimiser: soap
    learning_rate: 0.004
    cosine_decay: true
    max_gradient_norm: 0.05
    weight_averaging: 0.995
    marginal_shares: [0.0, 0.0]
    augment: true
    blended_hearts: 156
    batch_size: 2
    sub_grids: [[8, 8], [50, 50]]
    sub_grid_powers: [5.0, 0.5]                  # n x n is drawn with a chance of n^-p: p at the start and the end
    full_grid_share: 0.0
    stage1_epochs: 100
    stage2_epochs: 8
    validations: 12
    validation_subjects: 4
    validation_grid: null
  from_ed:                                       # ours: each frame straight from ED; docs/paper.md
    from_ed: true
    initialisation: plain
    widths: [16, 32]
    cue_neighbours: 12
    neighbours: 8
    wall_features: true
    flow_blocks: 1
    solver: euler
    batch_size: 4
    optimiser: muon
    learning_rate: 0.005
    cosine_decay: true
    max_gradient_norm: 0.5
    validation_grid: null

phantom:
  seed: 0

preprocess:
  seed: 0                        # selection and split
  masks:                         # docs/masks.md; `vndm check` shows what these lead to
    ed_glob: null                # e.g. "*/diastole.nii.gz"; null recognises the layout
    es_glob: null
    labels: null                 # e.g. {cavity: 1, wall: 2, rv: 4}; null finds them by anatomy
    affine: auto                 # auto | sform | qform | pixdim
    units: auto                  # auto | mm | cm | m | um
    apex: auto                   # auto | first_slice | last_slice, for thick-slice stacks
    allow_cropped: false         # accept a ventricle that the edge of the image cuts
    realign_slices: true         # undo breath-hold shifts in thick-slice stacks
    max_megavoxels: 300          # larger files are refused unread
  cloud:                         # as in NDM (Ye et al., ICCV 2023)
    sax_planes: 10
    lax_planes: 3
    sparse_points: 256           # per surface: the shape network's input
    dense_points: 3000           # per surface: the fit's target

fit:
  seed: 0
  grid: [50, 50]                 # paper: N_u, N_v
  lambda_d: 0.1                  # paper: weight of the local deformation's size
  lambda_s: 0.05                 # paper: weight of its roughness
  learning_rate: 0.003
  refinement:
    steps: 4                     # least-squares steps per heart; 0 keeps the network's shape
    knots: 8                     # spline coefficients per parameter function
    flow_centres: 120            # bumps in the local flow's velocity field
    stiffness: 1.0               # higher is smoother
  max_error_mm: 2.0              # a fit farther than this from its mask, on average, is rejected

synthesize:
  seed: 0
  motion: paper                  # paper | varied | hard
  layers: 9                      # paper: N_w; odd layers carry tags, even ones are recovered
  twist:                         # at ES; counter-clockwise seen from the apex is positive
    level: [0.0, 0.2, 0.5, 0.8, 1.0]             # apex to base
    inner_deg: [13.0, 11.5, 4.5, -2.5, -4.5]
    outer_deg: [10.0, 8.5, 3.5, -2.0, -3.5]
  timing:                        # paper: s(t) per axis; the length is T = 20, and ES is frame 6
    x: [0.0, 0.09, 0.15, 0.35, 0.55, 0.75, 1.0, 0.92, 0.78, 0.65, 0.58, 0.54, 0.41, 0.37, 0.24, 0.21, 0.18, 0.16, 0.12, 0.08]
    y: [0.0, 0.08, 0.18, 0.38, 0.58, 0.78, 1.0, 0.98, 0.74, 0.62, 0.55, 0.52, 0.48, 0.35, 0.22, 0.19, 0.18, 0.16, 0.11, 0.08]
    z: [0.0, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0, 0.92, 0.88, 0.65, 0.38, 0.335, 0.325, 0.315, 0.3, 0.29, 0.28, 0.22, 0.09, 0.07]
  healthy_shortening: null       # e.g. [0.15, 0.25]: of the long axis, for hearts that shorten by less
  varied:                        # [lowest, highest], drawn per subject; times are shares of the cycle
    frames: [18, 24]
    es_time: [0.3, 0.42]
    twist_gain: [0.5, 1.4]       # times the table above
    twist_lead: [0.0, 0.05]      # how long before ES the twist peaks
    untwist_time: [0.12, 0.25]   # how long three quarters of it take to unwind
    delay: [0.0, 0.08]           # dyssynchrony: how late the latest side contracts
    weak_share: 0.4              # share of subjects with a weak region
    weakness: [0.4, 0.9]         # share of the motion lost at its centre
    shortening: [0.08, 0.18]     # of the long axis
    volume_loss: [0.0, 0.05]     # of the wall at ES
  hard:                          # motion defined in space; timing, twist and shortening as in `varied`
    volume_loss: [0.0, 0.15]     # of the wall at ES
    lesion_share: 0.6            # share of subjects with a lesion
    lesion_radius_mm: [9.0, 17.0]
    lesion_weakness: [0.5, 1.0]
    lesion_border_mm: 2.0        # how sharply it ends
    shear: 0.12                  # sd of the shear through the wall
    bending_mm: 2.0              # sd of the long axis's bending
    unevenness: 0.1              # of the contraction around the wall
  quality:                       # limits for the supplement's five rules
    apex_motion_mm: 6.0          # apex_still: at most
    net_twist_deg: 4.0           # torsion: at least
    ring_unevenness_deg: 0.1     # torsion: at least
    diastasis_ratio: 0.5         # diastole_phases: at most
    longitudinal_correlation: 0.8  # longitudinal_gradient: at least
    lax_difference: 0.5          # lax_alike: at most

clip:
  seed: 0
  tags: mesh                     # mesh: the paper's points | grid: a scanner's tags
  sax_planes: 10                 # paper; or [lowest, highest], drawn per subject
  lax_planes: 3                  # paper; or [lowest, highest]
  active_points: 3200            # paper: N_s
  grid_mm: 7.0                   # tag spacing, with `tags: grid`
  noise_mm: 0.0                  # tracking noise: sd per in-plane axis, in every frame
  mistracks: 0.0                 # share of tags that jump in systole and stay off
  mistrack_mm: 7.0               # how far they jump
  fading: 0.0                    # share of tags lost by the last frame; noise grows with it
  shift_mm: 0.0                  # breath-hold shift per plane: sd per in-plane axis

train:
  seed: 0
  cue_neighbours: 64             # paper: k
  neighbours: 16                 # Point Transformer: self-attention neighbours
  stride: 4                      # Point Transformer: thinning per level
  shared_channels: 8             # Point Transformer: channels per attention weight
  position_width: 8              # hidden width of the position encoding
  cue_values: displacement       # displacement | absolute
  mixed_views: true              # paper: false is A4
  global_deformation: true       # paper: false is A1
  local_deformation: true        # paper: false is A2
  extent: 1.5                    # paper: coordinates are normalised to +- this
  lambda_d: 0.1                  # paper
  lambda_s: 0.05                 # paper
  stage2_frames: 5               # paper: L_t in stage II
  batch_size: 1                  # subjects per step, over all processes
  from_ed: false                 # ours; the next four keys and `fresh_steps` are read only with it
  rounds: 5                      # of correction, after the first answer
  correction_width: 64
  max_cues: 768                  # more tags are thinned evenly
  hard_share: 0.25               # of its training beats; the rest follow synthesize.motion
  checkpoint_seconds: 30         # at most this much training is lost to an interruption
  device: auto                   # auto | cpu | cuda
  mixed_precision: false         # bfloat16
  loader_workers: 1              # reading processes per training process
  processes: 1                   # per node; above 1, torchrun starts them
  nodes: 1
  rendezvous: null               # host:port of the first node, with nodes > 1
  launcher: []                   # runs torchrun once per node, e.g. [srun, --ntasks-per-node=1]

# A list gives candidates, of which the best on validation subjects is used; the first is the start.
baseline:
  still: {}
  interpolation:
    neighbours: [8, 4, 16]
    power: [2.0, 1.0, 3.0]       # of the inverse distance
  mdm:
    particle_stride: [2, 3]      # every n-th ring and longitude is a particle
    kernel_neighbours: [24, 40]  # particles within the kernel's radius
    stiffness: [3.0, 0.7, 12.0, 50.0]  # of the Laplacian editing
    along_lines: [true, false]   # tags slide along their material lines, or act in their plane
    iterations: 3
  mdm_in_plane:                  # the paper's baseline: `mdm` with along_lines false
    particle_stride: [2, 3]
    kernel_neighbours: [24, 40]
    stiffness: [3.0, 0.7, 12.0, 50.0]
    iterations: 3
  ndm:
    stiffness: [1.0, 0.2, 5.0]
    steps: 3
    points: 1000                 # per surface and frame
  tag_fit:
    rings: 11                    # spline controls along u
    around: 14                   # and along v
    depth_terms: [3, 2]          # polynomial terms through the wall
    volume_sd: [0.15, 10.0]      # expected |det F - 1|; large turns the prior off
    smoothness: 0.3              # times the prior strength that the tags themselves suggest
    time_smoothness: 3.0         # weight of the second difference in time
    steps: 8                     # Gauss-Newton steps
    max_tags: 1500               # more are thinned evenly, for speed
    estimate_shifts: true

refine:
  variants: [vndm]               # those of `run` that also get a <variant>_refined; uses baseline.tag_fit
  trust: [0.25, 1.0]             # the prior's mean is this share of the network's motion

evaluate:
  confidence: 0.95               # of the paired intervals
  reference: null                # the method that they start from, also in `dvc metrics show`; null: vndm, in the tables only

# Your own tagged studies, e.g. patient1: {dir: scans/patient1, points: points.csv}; see docs/studies.md.
studies: {}

# Only what differs by budget. A key stands here or in its stage's section, never in both.
scales:
  demo:
    phantom: {subjects: 20}
    preprocess:
      subjects: null             # null takes all
      split: [0.65, 0.15, 0.2]   # train, validation, test
    fit:
      network_phantoms: 2        # the shape network learns on warps of this many phantoms; null: of the training split
      epochs: 30
      widths: [16, 32, 32]
    synthesize:
      exclude: []                # the realism rules that exclude a subject
    train:
      widths: [32, 48, 64]
      key_grid: [11, 12]         # self-attention looks at this sub-grid only; null: at all points
      wall_features: true        # inputs and outputs in each point's own frame
      initialisation: interpolation  # plain | directional | amplified | interpolation; see docs/paper.md
      passes: 3                  # per frame at inference; later ones get the motion still unexplained
      smooth_steps: [8, 6]       # at inference: splines along u, harmonics around v; null: raw steps
      flow_blocks: 1
      solver: midpoint           # euler | midpoint | rk4 | dopri5
      stage1_epochs: 36
      stage2_epochs: 2
      fresh_steps: 200           # updates of `from_ed`, which has no epochs
      marginal_shares: [0.0, 0.0]  # when in stage I the twist, then the flow, is opened
      optimiser: muon            # adam | muon | soap; the last two need fewer steps
      learning_rate: 0.006
      weight_averaging: null     # e.g. 0.995: score a running average that keeps this share in each update
      cosine_decay: true
      max_gradient_norm: 0.05
      augment: true              # turn about the long axis, and reverse time
      blended_hearts: 0          # extra training hearts: one's wall with part of another's motion
      sub_grids: [[9, 9], [13, 14]]  # smallest and largest training grid; null: the full one
      full_grid_share: 0.0       # this share of the steps, the last, uses the full grid
      validations: 2
      validation_subjects: 1
      validation_grid: [14, 14]
      threads: 1                 # per process; null: all cores
    baseline: {tuning_subjects: 2}
  workstation:
    phantom: {subjects: 80}
    preprocess:
      subjects: null
      split: [0.55, 0.1, 0.35]
    fit:
      network_phantoms: 8
      epochs: 40
      widths: [16, 32, 64]
    synthesize:
      exclude: []
    train:
      widths: [32, 48, 64]
      key_grid: [11, 12]
      wall_features: true
      initialisation: interpolation
      passes: 3
      smooth_steps: [8, 6]
      flow_blocks: 1
      solver: midpoint
      stage1_epochs: 14
      stage2_epochs: 1
      fresh_steps: 600
      marginal_shares: [0.0, 0.0]
      optimiser: muon
      learning_rate: 0.005
      weight_averaging: null
      cosine_decay: true
      max_gradient_norm: 0.05
      augment: true
      blended_hearts: 156
      sub_grids: [[9, 9], [13, 14]]
      full_grid_share: 0.002
      validations: 2
      validation_subjects: 4
      validation_grid: [14, 14]
      threads: 1
    baseline: {tuning_subjects: 4}
  paper:
    phantom: {subjects: 500}
    preprocess:
      subjects: 500              # paper
      split: [200, 100, 200]     # paper
      spares: 831                # ready to replace a rejected subject; without the key, as many as `subjects`
    fit:
      network_phantoms: null
      epochs: 200
      widths: [32, 64, 128, 256]
    synthesize:
      exclude: [apex_still, torsion, diastole_phases, longitudinal_gradient, lax_alike]
    train:
      widths: [32, 64, 128, 256, 512]  # Point Transformer
      key_grid: null
      wall_features: false
      initialisation: amplified
      passes: 1
      smooth_steps: null
      flow_blocks: 2
      solver: rk4
      stage1_epochs: 1000        # paper: E1
      stage2_epochs: 300         # paper: E2
      fresh_steps: 50000
      marginal_shares: [0.0005, 0.001]
      optimiser: adam            # paper
      learning_rate: 0.0001      # paper
      weight_averaging: 0.995    # ours
      cosine_decay: false
      max_gradient_norm: null
      augment: false
      blended_hearts: 0
      sub_grids: null
      full_grid_share: 1.0
      validations: 130
      validation_subjects: null
      validation_grid: null
      threads: null
    baseline: {tuning_subjects: 20}
