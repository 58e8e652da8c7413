// Connects a Gazebo Classic model to the bridge node, over a Unix socket with one text message
// per packet. Times are in nanoseconds, and there is one number per joint.
//
//   in:   effort TIME e...    apply these from that time on, and let go of a held model
//         place q...          hold the model still at these positions
//         run DURATION        run this much further, then wait
//   out:  state TIME (q v e)...   every <interval>
//         placed TIME             states after this time show the placed model
//         rewound 0               the world was reset
#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <deque>
#include <gazebo/gazebo.hh>
#include <gazebo/physics/physics.hh>
#include <iterator>
#include <sstream>

class Bridge : public gazebo::ModelPlugin {
 public:
  void Load(gazebo::physics::ModelPtr model, sdf::ElementPtr sdf) override {
    model_ = model;
    std::istringstream names(sdf->Get<std::string>("joints"));
    for (std::string name; names >> name;) joints_.push_back(model->GetJoint(name));
    start_ = efforts_ = std::vector<double>(joints_.size());
    interval_ = std::stoll(sdf->Get<std::string>("interval"));
    step_ = std::llround(model->GetWorld()->Physics()->GetMaxStepSize() * 1e9);

    sockaddr_un address{AF_UNIX};
    sdf->Get<std::string>("socket").copy(address.sun_path, sizeof address.sun_path - 1);
    socket_ = socket(AF_UNIX, SOCK_SEQPACKET, 0);
    if (connect(socket_, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0) _exit(1);
    using gazebo::event::Events;
    before_ = Events::ConnectWorldUpdateBegin([this](const auto &) { BeforeStep(); });
    after_ = Events::ConnectWorldUpdateEnd([this] { AfterStep(); });
  }

  void Reset() override {
    Hold();
    until_ = 0;
    Send("rewound 0");
  }

 private:
  // During an update this is already the time at the step's end.
  int64_t Now() const {
    const auto time = model_->GetWorld()->SimTime();
    return (time.sec * 1000000000LL + time.nsec + step_ / 2) / step_ * step_;
  }

  void BeforeStep() {
    const int64_t now = Now() - step_;
    while (Receive(now, now >= until_)) continue;
    for (; !pending_.empty() && pending_.front().first <= now; pending_.pop_front())
      efforts_ = pending_.front().second;
    for (size_t k = 0; k < joints_.size(); k++) joints_[k]->SetForce(0, efforts_[k]);
  }

  void AfterStep() {
    if (held_) {
      model_->ResetPhysicsStates();
      for (size_t k = 0; k < joints_.size(); k++) joints_[k]->SetPosition(0, start_[k]);
    }
    if (Now() % interval_ != 0) return;
    std::ostringstream text;
    text.precision(17);
    text << "state " << Now();
    for (size_t k = 0; k < joints_.size(); k++)
      text << ' ' << joints_[k]->Position(0) << ' ' << joints_[k]->GetVelocity(0) << ' ' << efforts_[k];
    Send(text.str());
  }

  bool Receive(int64_t now, bool wait) {
    char buffer[4096];
    const ssize_t size = recv(socket_, buffer, sizeof buffer, wait ? 0 : MSG_DONTWAIT);
    if (size == 0) _exit(0);  // The bridge is gone, and nothing may be left behind.
    if (size < 0) return wait;
    std::istringstream text(std::string(buffer, size));
    std::string word;
    int64_t time = 0;
    text >> word;
    if (word != "place") text >> time;
    const std::vector<double> numbers{std::istream_iterator<double>(text), {}};
    if (word == "run") {
      until_ = std::max(until_, now) + time;
    } else if (word == "effort" && numbers.size() == joints_.size()) {
      held_ = false;
      pending_.emplace_back(time - step_ / 2, numbers);
    } else if (word == "place" && numbers.size() == joints_.size()) {
      start_ = numbers;
      Hold();
      Send("placed " + std::to_string(now));
    }
    return true;
  }

  void Hold() {
    held_ = true;
    pending_.clear();
    efforts_.assign(joints_.size(), 0.0);
  }

  void Send(const std::string &text) { send(socket_, text.data(), text.size(), MSG_NOSIGNAL); }

  gazebo::physics::ModelPtr model_;
  std::vector<gazebo::physics::JointPtr> joints_;
  gazebo::event::ConnectionPtr before_, after_;
  std::vector<double> start_, efforts_;
  std::deque<std::pair<int64_t, std::vector<double>>> pending_;
  int64_t interval_ = 0, step_ = 0, until_ = 0;
  int socket_ = -1;
  bool held_ = true;
};

GZ_REGISTER_MODEL_PLUGIN(Bridge)
