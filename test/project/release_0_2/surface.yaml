# The public surface of release 0.2. Later releases add to it, and take nothing away.
flags:
  init: [--output, --gravity-compensated, --lock, --passive, --set, --json]
  up: [--set, --episodes, --seed, --model, --solver, --drive-back, --sim, --record, --store, --namespace,
    --joint-states, --commands, --lockstep, --no-lockstep, --speed, --gui, --sdf, --priority, --cpus,
    --domain, --json]
  sim: [--set, --episodes, --seed, --model, --solver, --drive-back, --json]
  check: [--set, --json]
  campaign: [--set, --steps, --seed, --jobs, --picture, --json]
  replay: [--report, --csv, --namespace, --model, --beta, --horizon, --solver, --set, --json]
  learn: [--set, --states, --input, --columns, --output, --test, --json]
  identify: [--set, --states, --input, --columns, --json]
  paper: [--quick, --output, --jobs, --json]
  bench: [--quick, --ros, --soak, --peers, --rigs, --json]
topics: {joint_states: sensor_msgs/msg/JointState, commands: std_msgs/msg/Float64MultiArray, commands/JOINT: std_msgs/msg/Float64,
  goal: std_msgs/msg/Float64MultiArray, joint_trajectory: trajectory_msgs/msg/JointTrajectory, trajectory_result: std_msgs/msg/String,
  desired_command: std_msgs/msg/Float64MultiArray, emergency_stop: std_msgs/msg/Bool, status: safempc_ros/msg/Status,
  plan: safempc_ros/msg/Plan, settings: std_msgs/msg/String, transitions: safempc_ros/msg/Transition,
  learn_request: safempc_ros/msg/LearnRequest, learner_status: safempc_ros/msg/LearnerStatus, model: safempc_ros/msg/Model,
  model_in_use: safempc_ros/msg/Model, markers: visualization_msgs/msg/MarkerArray, true_states: sensor_msgs/msg/JointState,
  push: std_msgs/msg/Float64MultiArray, /clock: rosgraph_msgs/msg/Clock, /diagnostics: diagnostic_msgs/msg/DiagnosticArray}
parameters:
  controller: {plant: '', overrides: '', command_type: array, stop_timeout: 3.0, priority: 0, cpus: '',
    model: '', autostart: false, listeners: 0, shadow: false, lockstep: false, reset_plant: false,
    hand_over: true, learner_timeout: 20.0, desired_timeout: 0.5}
  guard: {plant: '', overrides: '', command_type: array, stop_timeout: 3.0, priority: 0, cpus: ''}
  learner: {plant: '', overrides: '', model: '', store: ''}
  plant: {plant: '', overrides: '', seed: 0, lockstep: false, speed: 1.0, publish_truth: false, own_clock: false,
    priority: 0}
  gazebo_bridge: {plant: '', overrides: '', seed: 0, lockstep: false, speed: 1.0, publish_truth: false,
    sim: gazebo, sdf: '', gui: false}
  markers: {plant: '', overrides: '', sdf: ''}
  observer: {plant: '', overrides: ''}
  recorder: {plant: '', overrides: '', command_type: array, bag: ''}
launch_files: [cartpole.launch.py, gazebo.launch.py, pendulum.launch.py, robot.launch.py]
launch_arguments: [plant, overrides, sim, namespace, model, record, store, joint_states, commands,
  use_sim_time, autostart, shadow, drive_back, lockstep, speed, seed, gui, sdf, priority, cpus, markers,
  rviz, domain]
plant_keys: [format, name, period, joints, 'joints[].name', 'joints[].position', 'joints[].velocity',
  'joints[].input', 'joints[].sign', 'joints[].offset', 'joints[].wrap', 'joints[].max_acceleration',
  'joints[].reports_velocity', 'joints[].velocity_filter', 'joints[].resolution', 'joints[].bias',
  'joints[].dry_friction', 'joints[].lag', dynamics, dynamics.function, dynamics.urdf, dynamics.xacro_arguments,
  dynamics.locked, dynamics.links, dynamics.links.NAME.mass, dynamics.links.NAME.inertia, dynamics.payload_link,
  dynamics.gravity_compensated, dynamics.parameters, dynamics.parameters.NAME.value, dynamics.parameters.NAME.range,
  dynamics.parameters.NAME.varies, dynamics.linearise, dynamics.a, dynamics.b, dynamics.discrete,
  dynamics.uncertainty, constraints, constraints.bounds, constraints.halfspaces, 'constraints.halfspaces[].coefficients',
  'constraints.halfspaces[].limit', backup, backup.setpoint, backup.input, backup.rest_anywhere, backup.state_weights,
  backup.input_weights, backup.acceleration_weights, backup.gain, safe_set, safe_set.given, safe_set.bounds,
  safe_set.halfspaces, 'safe_set.halfspaces[].coefficients', 'safe_set.halfspaces[].limit', stop_command,
  noise, timing, timing.delay, timing.lead, timing.jitter, timing.max_age, timing.state_timeout, timing.velocity_window,
  planner, planner.beta, planner.norm_bound, planner.delta, planner.tube, planner.safety_horizon,
  planner.adaptive_horizon, planner.performance_horizon, planner.shared_inputs, planner.solver, planner.lipschitz_error,
  planner.lipschitz_deviation, planner.lipschitz_mean_gradient, learning, learning.physics, learning.ignore,
  learning.max_points, learning.max_widening, learning.update_every, learning.deviation, learning.length_scales,
  learning.slopes, task, task.objective, task.start, task.start_tolerance, task.goal, task.weights,
  task.input_weights, task.input_change_weights, task.acceleration, task.cost_weights, task.discount,
  task.episodes, task.steps, task.backup_steps, task.return_steps, simulation, simulation.parameters,
  simulation.dry_friction, simulation.lag, simulation.bias]
messages:
  msg/LearnRequest.msg: [uint64 run, uint64 id, uint64 sequence, bool retrain, uint32 episodes]
  msg/LearnerStatus.msg: [uint64 run, uint64 id, bool accepted, string reason, uint64 model_version,
    uint64 transitions, uint32 episodes]
  msg/Model.msg: [uint32 format, string plant, uint64 version, uint64 validation, float64 coverage,
    'float64[] variance', 'float64[] length_scales', 'float64[] linear_variance', 'float64[] noise',
    'float64[] scale', 'float64[] disturbance', 'float64[] points', 'float64[] targets', string parameters,
    'float64[] mean', 'float64[] covariance', 'float64[] weights', 'float64[] whitener', 'float64[]
      subsets']
  msg/Plan.msg: [std_msgs/Header header, 'float64[] inputs', 'float64[] centres', 'float64[] shapes',
    'float64[] input_shapes', 'float64[] rest', 'float64[] observed', 'float64[] gain']
  msg/Status.msg: [std_msgs/Header header, uint64 run, uint64 tick, string phase, uint32 episode,
    uint32 step, string mode, string reason, 'float64[] input', uint32 plan_index, 'float64[] estimate',
    float64 tube_norm, float64 caution, uint64 model_version, float64 solve_ms, float64 tick_delay_ms,
    float64 lateness_ms, bool solver_missed, 'float64[] measured', float64 age, 'float64[] goal',
    'float64[] desired', string hold, bool restarted, uint32 evaluations, 'float64[] warm', 'float64[]
      rest', string obstacle, bool suspect, 'float64[] known', bool interrupted, uint32 skipped, 'float64[]
      inherited']
  msg/Transition.msg: [string plant, uint64 run, uint64 sequence, 'float64[] point', 'float64[] following',
    'float64[] slip', bool breach, bool alarm]
  srv/ResetPlant.srv: ['---', builtin_interfaces/Time stamp]
executables: [controller, gazebo_bridge, guard, learner, markers, observer, plant, recorder, safempc]
