// What a real joint has and SDF lacks: rotor inertia, friction that sticks, and a motor's lag.
#pragma once
#include <cmath>
#include <string>

namespace safempc {

constexpr double kGravity = 9.81;

class Joint {
 public:
  // As in `Drive`, in simulators/sdf.py. `inertia` is a rough figure for all that the joint moves.
  std::string name;
  double rotor = 0, friction = 0, lag = 0, inertia = 0, carried = 0, centre[3] = {};

  double position = 0, velocity = 0;  // Gazebo's, or where the joint must be put.
  double effort = 0;                  // The command that is acting.
  double force = 0;                   // What Gazebo must apply during the step.

  void Place(double new_position, double new_velocity, double new_effort) {
    position = new_position;
    velocity = new_velocity;
    effort = motor_ = new_effort;
    sliding_ = (velocity > 0) - (velocity < 0);
    spring_ = 0;
  }

  // Sets `force` for a step of `dt` seconds, over which `command` is the mean command.
  void Drive(double command, double dt) {
    // Gazebo takes damping d implicitly, as -d v(end). The model has rotor / dt of extra damping,
    // and rotor / dt * v(now) is given back here. That leaves exactly -rotor * acceleration.
    force = Lagged(command, dt) - Friction(dt) + rotor / dt * velocity;
  }

 private:
  // A joint breaks away at this multiple of its sliding friction, as in the built-in simulator.
  static constexpr double kBreakaway = 1.3;
  // Per step and unit of inertia: overdamped, and stable up to four times these.
  static constexpr double kStiffness = 0.01, kDamping = 0.5;

  double Lagged(double command, double dt) {
    if (lag <= 0) return command;
    const double change = (motor_ - command) * std::expm1(-dt / lag);
    motor_ += change;
    return command - change * lag / dt;
  }

  // The engines' own friction is an impulse, which would not feel the rotor. So a joint at rest is
  // held by a stiff spring.
  double Friction(double dt) {
    if (friction <= 0) return 0;
    if (sliding_ && sliding_ * velocity <= 0) spring_ = sliding_ = 0;
    if (!sliding_) {
      spring_ += kStiffness * inertia / dt * velocity;
      const double holding = spring_ + kDamping * inertia / dt * velocity;
      if (std::abs(holding) <= kBreakaway * friction) return holding;
      sliding_ = holding > 0 ? 1 : -1;
    }
    return sliding_ * friction;
  }

  double motor_ = 0, spring_ = 0;
  int sliding_ = 0;
};

}  // namespace safempc
