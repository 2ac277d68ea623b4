// Reads the plan that torch_sps/adamw/_fused.py writes.
//
// state:  for each parameter its float32 copy (if stored in 16 bits), the two moments, amsgrad's
//         maximum, and the duals. A budget's threshold follows the first of its duals.
// rates:  for each group lr, β₁, β₂, eps, weight decay, the gradient's factor, and the optimism
// taus:   for each parameter with operators, the floor under √v̂, then each operator's τ, reach
//         and carry, and for a budget the range of its weights and its former share
// counts: for each parameter, the gradients seen, with this one
#pragma once

#include "../plan.h"
#include "adamw/element.h"

namespace torch_sps {

// So many entries of these jobs are to be zero. It is their only operator, and for the CPU alone.
template <class T>
struct Budget {
  int64_t zeros, count;  // the count of steps seeds its sample
  double former_share;   // of zeros at the last step, which only guides the search
  T* threshold;          // the largest score that went, at the last step
  std::vector<int> jobs;
};

template <class Stored>
class AdamWPlan : public Plan<AdamWJob<Stored>> {
 public:
  using T = Real<Stored>;
  std::vector<Budget<T>> budgets;

  AdamWPlan(const Arguments& in, Pass pass) : Plan<AdamWJob<Stored>>(in, pass) {
    STD_TORCH_CHECK(in.counts.size() == in.params.size(), "expected one count for each parameter");
    for (size_t index = 0; index < in.params.size(); ++index) read(in, index);
    STD_TORCH_CHECK(next_tau_ == in.taus.size(), "the taus do not match the operators");
    for (const Budget<T>& budget : budgets) {
      int64_t size = 0;
      for (const int job : budget.jobs) size += this->jobs[job].size;
      STD_TORCH_CHECK(budget.zeros >= 0 && budget.zeros <= size, "a budget exceeds its tensors");
    }
    this->finish([this](AdamWJob<Stored>& job, int k) -> auto& {
      return this->operators[job.first_operator + k].tau_by_slice;
    });
  }

 private:
  static constexpr size_t kRatesPerGroup = 7;
  size_t next_tau_ = 0;
  std::map<int64_t, size_t> budget_of_table_;

  void read(const Arguments& in, size_t index) {
    const Form param(in.params[index]);
    AdamWJob<Stored>& job = this->read_job(param);
    const double* rate = this->read_rates(kRatesPerGroup);
    const int64_t amsgrad = this->integer();
    const double lr = rate[0], beta1 = rate[1], beta2 = rate[2], count = in.counts[index];
    const double bias2 = 1 - std::pow(beta2, count);
    job.lr = lr, job.eps = rate[3], job.decay = 1 - lr * rate[4];
    job.beta1 = beta1, job.rest1 = 1 - beta1, job.gradient_factor = rate[5];
    job.beta2 = beta2, job.rest2 = 1 - beta2;
    job.unbias1 = 1 / (1 - std::pow(beta1, count)), job.root_unbias2 = 1 / std::sqrt(bias2);
    job.optimism = rate[6];
    if (job.optimism > 0 && count > 1) {
      job.former_unbias1 = 1 / (1 - std::pow(beta1, count - 1));
      job.former_root_unbias2 = 1 / std::sqrt(1 - std::pow(beta2, count - 1));
    }
    if constexpr (!std::is_same_v<Stored, T>) job.z = this->next_state(param);
    job.exp_avg = this->next_state(param);
    job.exp_avg_sq = this->next_state(param);
    if (amsgrad) job.max_exp_avg_sq = this->next_state(param);
    if (job.operator_count > 0) job.floor = in.taus.at(next_tau_++);
    for (int k = 0; k < job.operator_count; ++k) read_in_turn(in, param, k);
  }

  void read_in_turn(const Arguments& in, const Form& param, int position) {
    const auto [table, c] = this->read_operator(param);
    Operator<T>& op = this->operators.back();
    STD_TORCH_CHECK(op.kind != kSupplied, "ProxAdamW's operators must all have kernels");
    op.carries_zeros = this->integer();
    const int64_t stage = this->integer();
    op.tau = in.taus.at(next_tau_++), op.inverse_tau = op.tau > 0 ? 1 / op.tau : 0;
    op.reach = in.taus.at(next_tau_++), op.carry = in.taus.at(next_tau_++);
    if (op.kind == kBudget) {
      const int job = static_cast<int>(this->jobs.size()) - 1;
      AdamWJob<Stored>& own = this->jobs[job];
      STD_TORCH_CHECK(own.operator_count == 1 && in.params[job].is_cpu(),
                      "a budget must be the only operator of a CPU tensor");
      own.least_weight = in.taus.at(next_tau_++), own.most_weight = in.taus.at(next_tau_++);
      own.most_per_size = in.taus.at(next_tau_++);
      const auto zeros = static_cast<int64_t>(c);
      const auto [entry, is_new] = budget_of_table_.try_emplace(table, budgets.size());
      const double former = in.taus.at(next_tau_++);
      if (is_new) budgets.push_back({zeros, in.counts[job], former, this->next_scalar_state(), {}});
      Budget<T>& budget = budgets[entry->second];
      budget.jobs.push_back(job);
      // The threshold shrinks with the offsets. Until lr has been positive, a step only projects.
      op.a = zeros > 0 && op.tau > 0 ? *budget.threshold * op.carry : 0;
    } else if (op.kind >= kNorm) {
      STD_TORCH_CHECK(stage > 0, "the squares must come after the steps");
      const Slices whole{1, 1, 1, param.size};  // index groups share one step
      this->add_source(table, kResolventStep, 0, position, op.slices.labels ? whole : op.slices);
      this->add_source(table, kSquaredArgument, stage, position, op.slices);
    }
  }
};

}  // namespace torch_sps
