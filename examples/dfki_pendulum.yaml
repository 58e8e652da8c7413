# The torque-limited pendulum of the DFKI RIC Underactuated Robotics Lab, for learning from its
# recordings. The mass and lengths are the lab's; the ranges allow for a rig that varies.
format: 1
name: dfki_pendulum
period: 0.04

joints:
  - {name: hinge, position: theta, velocity: omega, input: torque, wrap: true}

dynamics:
  function: dfki_pendulum.py:pendulum
  parameters:
    mass: {value: 0.676, range: [0.55, 0.75]}
    length: {value: 0.5}
    centre_of_mass: {value: 0.45, range: [0.42, 0.5]}
    friction: {value: 0, range: [0, 0.2]}

constraints:
  bounds:
    theta: [-3.1, 3.1]
    omega: [-15, 15]
    torque: [-2, 2]

backup:
  state_weights: [1, 1]
  input_weights: [20]

noise: [0.0005, 0.04]

# Stiction and a heavy-tailed velocity signal are not in the equations, so the defaults that
# follow from the ranges would be too smooth and too sure.
learning:
  deviation: [0.003, 0.15]
  length_scales: {omega: 2}
  max_points: 500
