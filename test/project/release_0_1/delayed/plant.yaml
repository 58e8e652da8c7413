# A pole on a cart. It learns to drive from -2 m to 2.6 m, and the rail ends at 3 m.
format: 1
name: cartpole
period: 0.1

joints:
  - {name: slider, position: x, velocity: v, input: force}
  - {name: hinge, position: theta, velocity: omega, wrap: true}

dynamics:
  function: safempc_ros.plants.library:cartpole
  linearise: true
  parameters:
    cart_mass: {value: 0.55, range: [0.47, 0.56]}
    pole_mass: {value: 0.55, range: [0.47, 0.56]}
    length: {value: 0.5}
    rail_friction: {value: 0, range: [0, 0.25]}
    pivot_friction: {value: 0, range: [0, 0.002]}

constraints:
  bounds:
    x: [-10, 3]
    theta: [-1.5708, 1.5708]
    force: [-5, 5]

backup:
  state_weights: [4, 8, 12, 2]
  input_weights: [40]

safe_set:
  # Beyond this lean the linear prior is poor, and the first episodes would be timid.
  bounds: {theta: [-0.3, 0.3]}

timing: {delay: 0.02}

noise: [0.001, 0.0025, 0.001, 0.0025]

learning:
  ignore: [x]

task:
  start: {x: -2}
  goal: {x: 2.6}
  weights: {x: 1, v: 0.05, theta: 2}
  input_weights: [0.02]
  cost_weights: {x: 1}
  episodes: 8
  steps: 50

simulation:
  parameters: {cart_mass: 0.5, pole_mass: 0.5, rail_friction: 0.1}
