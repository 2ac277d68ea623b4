// Reads the plan that torch_sps/sps/_fused.py writes.
//
// state:  for each parameter z, Adam's two moments, the average, and the duals
// rates:  for each group, the fields of Rates in _rates.py
// taus:   for each parameter: under Adam the floor under √v̂, and under SPS, in an update, τ.
//         In an update, the iterate's weight follows for a parameter that has an average.
// counts: for each parameter, under Adam: gradients seen, with this one
#pragma once

#include "../plan.h"
#include "sps/element.h"

namespace torch_sps {

template <class Stored>
class SpsPlan : public Plan<SpsJob<Stored>> {
 public:
  SpsPlan(const Arguments& in, Pass pass) : Plan<SpsJob<Stored>>(in, pass) {
    const size_t n = in.params.size();
    STD_TORCH_CHECK(in.counts.empty() || in.counts.size() == n,
                    "expected one count for each parameter");
    for (size_t index = 0; index < n; ++index) read(in, index, pass);
    STD_TORCH_CHECK(next_tau_ == in.taus.size(), "the taus do not match the parameters");
    this->finish([](SpsJob<Stored>& job, int) -> auto& { return job.tau_by_slice; });
  }

  bool is_swept_by_a_budget(const SpsJob<Stored>&) const { return false; }

 private:
  static constexpr size_t kRatesPerGroup = 8;
  size_t next_tau_ = 0;
  enum Stage { kSteps, kSquares };  // τ sets t

  void read(const Arguments& in, size_t index, Pass pass) {
    const Form param(in.params[index]);
    SpsJob<Stored>& job = this->read_job(param);
    const double* rate = this->read_rates(kRatesPerGroup);
    job.looks_again = this->integer();
    const int64_t has_average = this->integer();
    const int64_t tau_operand = this->integer(), tau_table = this->integer();
    job.z = this->next_state(param);
    job.alpha = rate[0], job.rho = rate[1], job.dual = rate[3], job.sign = rate[4];
    job.share = 1.0 / (job.operator_count + 1);
    job.tau = pass == kUpdate && in.counts.empty() ? in.taus.at(next_tau_++) : rate[2];
    job.tau_slices = this->slices();

    if (!in.counts.empty()) {
      const double beta1 = rate[5], beta2 = rate[6], count = in.counts[index];
      job.exp_avg = this->next_state(param);
      job.exp_avg_sq = this->next_state(param);
      job.beta1 = beta1, job.beta2 = beta2, job.eps = rate[7];
      job.rest1 = 1 - beta1, job.rest2 = 1 - beta2;
      job.unbias1 = 1 / (1 - std::pow(beta1, count));
      job.unbias2 = 1 / (1 - std::pow(beta2, count));
      job.floor = in.taus.at(next_tau_++);
      job.tau_each = this->operand_like(tau_operand, param);
      if (tau_table >= 0) this->add_source(tau_table, kResolventStep, kSteps, 0, job.tau_slices);
    }
    if (has_average) {
      auto* average = this->next_state(param);
      job.weight_in_average = pass == kUpdate ? in.taus.at(next_tau_++) : 0;
      if (job.weight_in_average > 0) job.average = average;
    }
    for (int k = 0; k < job.operator_count; ++k) {
      const int64_t table = this->read_operator(param).table;
      const auto& op = this->operators.back();
      STD_TORCH_CHECK(is_convex(op.kind), "SPS takes only convex operators");
      if (op.kind >= kNorm) this->add_source(table, kSquaredArgument, kSquares, k, op.slices);
    }
  }
};

}  // namespace torch_sps
