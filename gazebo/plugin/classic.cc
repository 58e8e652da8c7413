// Connects a model in Gazebo Classic to the bridge node.
#include <gazebo/gazebo.hh>
#include <gazebo/physics/physics.hh>

#include "link.hh"

namespace safempc {

class Bridge : public gazebo::ModelPlugin {
 public:
  void Load(gazebo::physics::ModelPtr model, sdf::ElementPtr plugin) override {
    model_ = model;
    link_.Connect(plugin);
    for (const auto &joint : link_.joints) {
      joints_.push_back(model->GetJoint(joint.name));
      if (!joints_.back()) Fail("the model has no joint '" + joint.name + "'");
    }
    using gazebo::event::Events;
    stepping_ = Events::ConnectWorldUpdateBegin([this](const auto &) { BeforeStep(); });
    pausing_ = Events::ConnectPause([this](bool paused) { link_.SetPaused(paused); });
  }

  void Reset() override { link_.Rewind(); }

 private:
  void BeforeStep() {
    auto &shared = link_.joints;
    for (size_t k = 0; k < joints_.size(); k++) {
      shared[k].position = joints_[k]->Position(0);
      shared[k].velocity = joints_[k]->GetVelocity(0);
    }
    const auto end = model_->GetWorld()->SimTime();
    if (link_.BeforeStep(end.sec * 1000000000LL + end.nsec)) {
      model_->ResetPhysicsStates();
      for (size_t k = 0; k < joints_.size(); k++) joints_[k]->SetPosition(0, shared[k].position);
      for (size_t k = 0; k < joints_.size(); k++) joints_[k]->SetVelocity(0, shared[k].velocity);
    }
    for (size_t k = 0; k < joints_.size(); k++) {
      joints_[k]->SetForce(0, shared[k].force);
      const auto link = joints_[k]->GetChild();
      const auto &[x, y, z] = shared[k].centre;
      const ignition::math::Vector3d offset(x, y, z);
      if (shared[k].carried > 0)
        link->AddForceAtWorldPosition({0, 0, shared[k].carried * kGravity},
                                      link->WorldPose().Pos() + link->WorldPose().Rot() * offset);
    }
  }

  Link link_;
  gazebo::physics::ModelPtr model_;
  std::vector<gazebo::physics::JointPtr> joints_;
  gazebo::event::ConnectionPtr stepping_, pausing_;
};

GZ_REGISTER_MODEL_PLUGIN(Bridge)

}  // namespace safempc
