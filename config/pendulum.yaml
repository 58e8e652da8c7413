# An inverted pendulum whose motor cannot hold it beyond 30 degrees. It explores.
format: 1
name: pendulum
period: 0.05

joints:
  - {name: hinge, position: theta, velocity: omega, input: torque, wrap: true}

dynamics:
  function: safempc_ros.plants.library:pendulum
  linearise: true
  parameters:
    mass: {value: 0.1, range: [0.1, 0.17], unit: kg}
    length: {value: 0.5}
    friction: {value: 0, range: [0, 0.15], unit: N m s}

constraints:
  bounds:
    theta: [-1, 1]
    torque: [-0.368, 0.368]

backup:
  state_weights: [1, 2]
  input_weights: [20]

noise: [0.001, 0.0025]

planner:
  performance_horizon: 5

learning:
  update_every: 1

task:
  objective: exploration
  weights: [0.01, 0.001]
  cost_weights: {theta: 1}
  backup_steps: 25
  episodes: 4
  steps: 50

simulation:
  parameters: {mass: 0.15, friction: 0.1}
