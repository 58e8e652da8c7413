// What the plugins of both Gazebos share: the link to the bridge node, over a Unix socket with one
// text message per packet. Times are in nanoseconds; q, v and e are a joint's position, velocity
// and effort.
//
//   in:   place (q v e)...        hold the model in this state
//         effort TIME e...        sent at that time, which lets go of a held model; acts <delay> later
//         run DURATION            run this much further, and only then read on
//   out:  state TIME (q v e)...   every <interval>
//         placed TIME             states after this time show the placed model
//         paused 0, resumed 0     someone paused the world, or let it go on
//         rewound 0               the world was reset
#pragma once
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cerrno>
#include <cmath>
#include <deque>
#include <iostream>
#include <iterator>
#include <sdf/Element.hh>
#include <sstream>
#include <vector>

#include "joint.hh"

namespace safempc {

[[noreturn]] inline void Fail(const std::string &cause) {
  std::cerr << cause << std::endl;
  _exit(1);
}

class Link {
 public:
  std::vector<Joint> joints;

  void Connect(const sdf::ElementPtr &plugin) {
    const auto text = [](const sdf::ElementPtr &parent, const char *tag) {
      return std::istringstream(parent->Get<std::string>(tag));
    };
    for (auto each = plugin->GetElement("joint"); each; each = each->GetNextElement("joint")) {
      Joint &joint = joints.emplace_back();
      joint.name = text(each, "name").str();
      text(each, "rotor") >> joint.rotor;
      text(each, "friction") >> joint.friction;
      text(each, "lag") >> joint.lag;
      text(each, "inertia") >> joint.inertia;
      text(each, "carried") >> joint.carried;
      text(each, "centre") >> joint.centre[0] >> joint.centre[1] >> joint.centre[2];
    }
    text(plugin, "step") >> step_;
    text(plugin, "interval") >> interval_;
    text(plugin, "delay") >> delay_;

    sockaddr_un address{AF_UNIX, "socket"};
    socket_ = socket(AF_UNIX, SOCK_SEQPACKET, 0);
    if (connect(socket_, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0)
      Fail("the plugin cannot reach the bridge");
  }

  // Call before the step that ends at `end`, with each joint's position and velocity filled in.
  // It waits until the bridge allows that step, and gives the forces. If it returns true, the
  // joints must first be put at the positions and velocities that it has left.
  bool BeforeStep(int64_t end) {
    const int64_t now = (end + step_ / 2) / step_ * step_ - step_;
    if (held_) GoToStart();
    if (now > 0 && now % interval_ == 0) Report(now);
    while (now >= until_) Receive(now);
    const bool placing = held_;
    if (placing) GoToStart();
    if (!pending_.empty() && pending_.front().time - delay_ < now + step_) held_ = false;
    SetForces(now);
    return placing;
  }

  bool Moving() const { return !held_; }

  void SetPaused(bool paused) {
    if (paused != paused_) Send(paused ? "paused 0" : "resumed 0");
    paused_ = paused;
  }

  void Rewind() {
    Hold();
    until_ = 0;
    Send("rewound 0");
  }

 private:
  struct Command {
    int64_t time;
    std::vector<double> efforts;
  };

  void SetForces(int64_t now) {
    std::vector<double> means;
    for (const auto &joint : joints) means.push_back(joint.effort);
    // A command that starts within the step counts for its share, so its time is not rounded.
    for (; !pending_.empty() && pending_.front().time < now + step_; pending_.pop_front()) {
      const auto &[time, efforts] = pending_.front();
      const double share = double(now + step_ - std::max(time, now)) / step_;
      for (size_t k = 0; k < joints.size(); k++) {
        means[k] += share * (efforts[k] - joints[k].effort);
        joints[k].effort = efforts[k];
      }
    }
    for (size_t k = 0; k < joints.size(); k++) joints[k].Drive(means[k], step_ / 1e9);
  }

  void Report(int64_t now) {
    std::ostringstream text;
    text.precision(17);
    text << "state " << now;
    for (const auto &joint : joints) {
      if (!std::isfinite(joint.position + joint.velocity))
        Fail("the physics diverged at joint '" + joint.name + "'");
      text << ' ' << joint.position << ' ' << joint.velocity << ' ' << joint.effort;
    }
    Send(text.str());
  }

  void Receive(int64_t now) {
    char buffer[16384];
    const ssize_t size = recv(socket_, buffer, sizeof buffer, 0);
    if (size < 0 && errno == EINTR) return;
    if (size <= 0) _exit(0);  // The bridge is gone, and nothing may be left behind.
    std::istringstream text(std::string(buffer, size));
    std::string word;
    int64_t time = 0;
    text >> word;
    if (word != "place") text >> time;
    const std::vector<double> numbers{std::istream_iterator<double>(text), {}};
    if (word == "run") {
      until_ = now + time;
    } else if (word == "effort" && numbers.size() == joints.size()) {
      pending_.push_back({time + delay_, numbers});
    } else if (word == "place" && numbers.size() == 3 * joints.size()) {
      start_ = numbers;
      Hold();
      Send("placed " + std::to_string(now));
    } else {
      Fail("the plugin does not understand '" + text.str() + "'");
    }
  }

  void Hold() {
    held_ = true;
    pending_.clear();
  }

  void GoToStart() {
    start_.resize(3 * joints.size());
    for (size_t k = 0; k < joints.size(); k++)
      joints[k].Place(start_[3 * k], start_[3 * k + 1], start_[3 * k + 2]);
  }

  void Send(const std::string &text) { send(socket_, text.data(), text.size(), MSG_NOSIGNAL); }

  std::vector<double> start_;
  std::deque<Command> pending_;
  int64_t step_ = 0, interval_ = 0, delay_ = 0, until_ = 0;
  int socket_ = -1;
  bool held_ = true, paused_ = false;
};

}  // namespace safempc
