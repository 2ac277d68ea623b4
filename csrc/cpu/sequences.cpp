// Exact scans along the rows of a matrix: total variation and isotonic regression.
// Both take linear time in the worst case and compute in double. A row that holds a NaN or an
// infinity comes back as NaN. torch_sps/prox/_scans.py has the same algorithms in Python.

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <memory>
#include <span>
#include <vector>

namespace {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;

constexpr int64_t kEntriesPerTask = 8192;

// Pools adjacent violators: each entry starts a pool, which takes in earlier, higher ones.
class Isotonic {
 public:
  explicit Isotonic(int64_t length) { pools_.reserve(length); }

  template <typename T>
  void operator()(std::span<const T> row, T* out, int64_t /*row_number*/) {
    pools_.clear();
    for (const T entry : row) {
      Pool pool{entry, entry, 1};
      for (; !pools_.empty() && pools_.back().mean > pool.mean; pools_.pop_back()) {
        pool.total += pools_.back().total;
        pool.count += pools_.back().count;
        pool.mean = pool.total / pool.count;
      }
      pools_.push_back(pool);
    }
    for (const Pool& pool : pools_) out = std::fill_n(out, pool.count, static_cast<T>(pool.mean));
  }

 private:
  struct Pool {
    double total, mean;
    int64_t count;
  };
  std::vector<Pool> pools_;
};

// Dynamic programming, after N. Johnson (2013). Let g_k(u) be the derivative of the least cost of
// the first k entries when the last equals u. Then
//     g_{k+1}(u) = clamp(g_k(u), ±weight) + u − y_{k+1}
// is increasing and piecewise linear. Its knots sit in a deque; a step adds two, and a knot leaves
// only once. Walking back, u_k is u_{k+1} clamped to the range where |g_k| ≤ weight.
class TotalVariation {
 public:
  TotalVariation(int64_t length, const Tensor& weights)
      : weights_(weights.const_data_ptr()),
        knots_(new Knot[2 * length]),
        ranges_(new Range[length]) {}

  template <typename T>
  void operator()(std::span<const T> row, T* out, int64_t row_number) {
    const double weight = static_cast<const T*>(weights_)[row_number];
    const int64_t last = std::ssize(row) - 1;
    if (weight == 0) {
      std::copy(row.begin(), row.end(), out);
      return;
    }
    // A weight that flattens the row could swamp its entries in the sums below.
    const double mean = mean_of(row);
    if (std::isnan(weight) || weight >= flattening_weight(row, mean)) {
      std::fill_n(out, row.size(), static_cast<T>(std::isnan(weight) ? weight : mean));
      return;
    }

    begin_ = end_ = knots_.get() + row.size();
    for (int64_t k = 0; k < last; ++k) {
      const double unclipped = k == 0 ? weight : 0.0;
      const Knot low = cross_from_left(unclipped - row[k]);
      const Knot high = cross_from_right(-unclipped - row[k]);
      *--begin_ = low;
      *end_++ = high;
      ranges_[k] = {low.position, high.position};
    }

    double level = cross_from_left(-row[last] - weight).position;
    out[last] = static_cast<T>(level);
    for (int64_t k = last - 1; k >= 0; --k) {
      const double wanted = std::min(std::max(level, ranges_[k].low), ranges_[k].high);
      // A flat piece can lie along the edge of its ranges, and rounding must not split it.
      // Equal neighbours always stay equal.
      const bool is_jump = std::abs(wanted - level) > kRounding * (std::abs(level) + weight);
      if (is_jump && row[k] != row[k + 1]) level = wanted;
      out[k] = static_cast<T>(level);
    }
  }

 private:
  static constexpr double kRounding = 8 * std::numeric_limits<double>::epsilon();
  struct Knot {
    double position, bend;  // bend is the change of slope, from left to right
  };
  struct Range {
    double low, high;
  };

  template <typename T>
  static double mean_of(std::span<const T> row) {
    double total = 0;  // measured from the first entry, so that a constant row is exact
    for (const double entry : row) total += entry - row[0];
    return row[0] + total / row.size();
  }

  template <typename T>
  static double flattening_weight(std::span<const T> row, double mean) {
    double total = 0, largest = 0;
    for (const double entry : row) largest = std::max(largest, std::abs(total += entry - mean));
    return largest;
  }

  // The root of the function whose outermost piece is u + intercept. Drops the knots on the way.
  Knot cross_from_left(double intercept) {
    double slope = 1;
    for (; begin_ != end_ && slope * begin_->position + intercept < 0; ++begin_) {
      slope += begin_->bend;
      intercept -= begin_->bend * begin_->position;
    }
    return {-intercept / slope, slope};
  }

  Knot cross_from_right(double intercept) {
    double slope = 1;
    for (; begin_ != end_ && slope * end_[-1].position + intercept > 0; --end_) {
      slope -= end_[-1].bend;
      intercept += end_[-1].bend * end_[-1].position;
    }
    return {-intercept / slope, -slope};
  }

  const void* weights_;
  std::unique_ptr<Knot[]> knots_;
  std::unique_ptr<Range[]> ranges_;
  Knot *begin_ = nullptr, *end_ = nullptr;
};

// Calls `action` with a value of the tensor's element type.
template <typename Action>
void with_element_type(const Tensor& tensor, const Action& action) {
  tensor.scalar_type() == ScalarType::Float ? action(float{}) : action(double{});
}

void check_rows(const Tensor& rows) {
  STD_TORCH_CHECK(rows.dim() == 2, "rows must be a matrix, but has ", rows.dim(), " dimensions");
  STD_TORCH_CHECK(
      rows.scalar_type() == ScalarType::Float || rows.scalar_type() == ScalarType::Double,
      "rows must be float32 or float64");
}

// Rows are independent, so the result does not depend on the number of threads.
template <typename Scan, typename... Options>
Tensor scan_rows(const Tensor& strided, const Options&... options) {
  const Tensor rows = torch::stable::contiguous(strided);
  const Tensor result = torch::stable::new_empty(rows, rows.sizes());
  if (rows.numel() == 0) return result;
  const int64_t length = rows.size(1), grain = std::max<int64_t>(1, kEntriesPerTask / length);
  with_element_type(rows, [&]<typename T>(T) {
    const T* input = rows.const_data_ptr<T>();
    T* output = result.mutable_data_ptr<T>();
    torch::stable::parallel_for(0, rows.size(0), grain, [&](int64_t begin, int64_t end) {
      Scan scan(length, options...);
      for (int64_t number = begin; number < end; ++number) {
        const std::span<const T> row(input + number * length, length);
        T* out = output + number * length;
        if (std::all_of(row.begin(), row.end(), [](T entry) { return std::isfinite(entry); })) {
          scan(row, out, number);
        } else {
          std::fill_n(out, length, std::numeric_limits<T>::quiet_NaN());
        }
      }
    });
  });
  return result;
}

Tensor total_variation(Tensor rows, Tensor strided_weights) {
  check_rows(rows);
  STD_TORCH_CHECK(strided_weights.dim() == 1 && strided_weights.size(0) == rows.size(0),
                  "weights must be a vector with one entry for each row");
  STD_TORCH_CHECK(strided_weights.is_cpu() && strided_weights.scalar_type() == rows.scalar_type(),
                  "weights must have the dtype and device of rows");
  const Tensor weights = torch::stable::contiguous(strided_weights);
  with_element_type(weights, [&]<typename T>(T) {
    const std::span<const T> values(weights.const_data_ptr<T>(), weights.numel());
    STD_TORCH_CHECK(std::none_of(values.begin(), values.end(), [](T each) { return each < 0; }),
                    "weights must not be negative");
  });
  return scan_rows<TotalVariation>(rows, weights);
}

Tensor monotone(Tensor rows) {
  check_rows(rows);
  return scan_rows<Isotonic>(rows);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_sps, m) {
  m.def("total_variation(Tensor rows, Tensor weights) -> Tensor");
  m.def("monotone(Tensor rows) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(torch_sps, CPU, m) {
  m.impl("total_variation", TORCH_BOX(&total_variation));
  m.impl("monotone", TORCH_BOX(&monotone));
}
