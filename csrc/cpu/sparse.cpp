// Products with chosen rows of a CSR matrix, which is neither gathered nor transposed.
// Sums run in double and in an order that the data alone fixes, whatever the number of threads.
// torch_sps/problems/_matrix.py has the same products in PyTorch.

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <cstdint>
#include <optional>
#include <vector>

namespace {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;
using Rows = std::optional<Tensor>;

constexpr int64_t kEntriesPerTask = 32768;
constexpr int64_t kMostPartialSums = 16;
constexpr int64_t kRowsAhead = 6;

Tensor checked_vector(const Tensor& tensor, ScalarType type, const char* name) {
  STD_TORCH_CHECK(
      tensor.is_cpu() && tensor.dim() == 1 && tensor.scalar_type() == type, name,
      " must be a vector on the CPU with dtype ", type);
  return torch::stable::contiguous(tensor);
}

// Indices are checked as they are read, so that a batch costs nothing for the rows outside it.
template <typename T>
class Matrix {
 public:
  struct Row {
    const int32_t* columns;
    const T* values;
    int64_t length;
    uint32_t width;

    int64_t column(int64_t k) const {
      if (static_cast<uint32_t>(columns[k]) >= width) [[unlikely]] refuse("a column");
      return columns[k];
    }
  };

  Matrix(
      const Tensor& values, const Tensor& columns, const Tensor& offsets, const Rows& rows,
      int64_t width)
      : values_(checked_vector(values, values.scalar_type(), "values")),
        columns_(checked_vector(columns, ScalarType::Int, "columns")),
        offsets_(checked_vector(offsets, ScalarType::Long, "offsets")),
        rows_(rows ? Rows(checked_vector(*rows, ScalarType::Long, "rows")) : std::nullopt),
        value_(values_.const_data_ptr<T>()),
        column_(columns_.const_data_ptr<int32_t>()),
        offset_(offsets_.const_data_ptr<int64_t>()),
        chosen_(rows_ ? rows_->const_data_ptr<int64_t>() : nullptr),
        entries_(values.numel()),
        stored_rows_(offsets.numel() - 1),
        height_(rows ? rows->numel() : stored_rows_),
        width_(width) {
    STD_TORCH_CHECK(columns.numel() == entries_, "columns and values must have one length");
    STD_TORCH_CHECK(stored_rows_ >= 0, "offsets must not be empty");
    STD_TORCH_CHECK(0 <= width && width <= INT32_MAX, "the width is out of range");
  }

  int64_t height() const { return height_; }
  int64_t mean_length() const { return 1 + entries_ / std::max<int64_t>(1, stored_rows_); }

  Row row(int64_t position) const {
    if (chosen_) prefetch_after(position);
    const int64_t i = chosen_ ? chosen_[position] : position;
    if (i < 0 || i >= stored_rows_) [[unlikely]] refuse("a row");
    const int64_t begin = offset_[i], end = offset_[i + 1];
    if (begin < 0 || begin > end || end > entries_) [[unlikely]] refuse("an offset");
    return {column_ + begin, value_ + begin, end - begin, static_cast<uint32_t>(width_)};
  }

 private:
  // A batch's rows are scattered, so each would otherwise wait for memory twice. GCC would drop a
  // call that only prefetches, unless it is inlined first.
  [[gnu::always_inline]] void prefetch_after(int64_t position) const {
    if (position + 2 * kRowsAhead >= height_) return;
    const uint64_t near = chosen_[position + kRowsAhead], far = chosen_[position + 2 * kRowsAhead];
    if (std::max(near, far) >= static_cast<uint64_t>(stored_rows_)) return;
    __builtin_prefetch(offset_ + far);
    const int64_t begin = std::clamp<int64_t>(offset_[near], 0, entries_);
    for (int64_t k = begin; k < std::min(begin + 24, entries_); k += 8) {
      __builtin_prefetch(value_ + k);
      __builtin_prefetch(column_ + k);
    }
  }

  [[noreturn, gnu::noinline]] static void refuse(const char* what) {
    STD_TORCH_CHECK(false, what, " of the sparse matrix is out of range");
  }

  Tensor values_, columns_, offsets_;
  Rows rows_;
  const T* value_;
  const int32_t* column_;
  const int64_t *offset_, *chosen_;
  int64_t entries_, stored_rows_, height_, width_;
};

template <typename Action>
Tensor with_element_type(const Tensor& values, const Action& action) {
  if (values.scalar_type() == ScalarType::Float) return action(float{});
  STD_TORCH_CHECK(values.scalar_type() == ScalarType::Double, "values must be float32 or float64");
  return action(double{});
}

// Calls add(row, its weight, sums) for every row. Runs of rows get sums of their own, as far as
// the work outweighs the memory for them.
template <typename T, typename Add>
std::vector<double> sum_over_rows(
    const Matrix<T>& matrix, const Tensor& weights, int64_t size, int64_t work_per_row, Add add) {
  const int64_t height = matrix.height();
  STD_TORCH_CHECK(weights.numel() == height, "expected one weight for each of ", height, " rows");
  const T* weight = weights.const_data_ptr<T>();
  const int64_t affordable = height * work_per_row / std::max(kEntriesPerTask, 8 * size);
  const int64_t runs = std::clamp<int64_t>(affordable & ~1, 1, kMostPartialSums);
  std::vector<std::vector<double>> sums(runs);
  torch::stable::parallel_for(0, runs, 1, [&](int64_t first, int64_t last) {
    for (int64_t run = first; run < last; ++run) {
      sums[run].resize(size);
      for (int64_t i = height * run / runs, end = height * (run + 1) / runs; i < end; ++i) {
        add(matrix.row(i), double{weight[i]}, sums[run].data());
      }
    }
  });
  for (int64_t run = 1; run < runs; ++run) {
    for (int64_t j = 0; j < size; ++j) sums[0][j] += sums[run][j];
  }
  return std::move(sums[0]);
}

Tensor csr_matvec(Tensor values, Tensor columns, Tensor offsets, Rows rows, Tensor vector) {
  vector = checked_vector(vector, values.scalar_type(), "vector");
  return with_element_type(values, [&]<typename T>(T) {
    const Matrix<T> matrix(values, columns, offsets, rows, vector.numel());
    const Tensor result = torch::stable::new_empty(values, {matrix.height()});
    const T* in = vector.const_data_ptr<T>();
    T* out = result.mutable_data_ptr<T>();
    const int64_t grain = 1 + kEntriesPerTask / matrix.mean_length();
    torch::stable::parallel_for(0, matrix.height(), grain, [&](int64_t first, int64_t last) {
      for (int64_t i = first; i < last; ++i) {
        const auto row = matrix.row(i);
        double sum = 0;
        for (int64_t k = 0; k < row.length; ++k) sum += double{row.values[k]} * in[row.column(k)];
        out[i] = static_cast<T>(sum);
      }
    });
    return result;
  });
}

Tensor csr_rmatvec(
    Tensor values, Tensor columns, Tensor offsets, Rows rows, Tensor weights, int64_t width) {
  weights = checked_vector(weights, values.scalar_type(), "weights");
  return with_element_type(values, [&]<typename T>(T) {
    const Matrix<T> matrix(values, columns, offsets, rows, width);
    const auto add = [](auto row, double weight, double* sums) {
      for (int64_t k = 0; k < row.length; ++k) sums[row.column(k)] += weight * row.values[k];
    };
    const Tensor result = torch::stable::new_empty(values, {width});
    const auto sums = sum_over_rows(matrix, weights, width, matrix.mean_length(), add);
    std::copy(sums.begin(), sums.end(), result.mutable_data_ptr<T>());
    return result;
  });
}

// Adds weight·x_k·x_j for j ≤ k, two lines at a time. Inlined, its loop runs out of registers.
template <typename Row>
[[gnu::noinline]] void add_pairs(const Row row, double weight, double* sums) {
  int64_t k = row.length % 2;
  if (k) sums[row.column(0) * row.width + row.columns[0]] += weight * row.values[0] * row.values[0];
  for (; k < row.length; k += 2) {
    double *line = sums + row.column(k) * row.width, *next = sums + row.column(k + 1) * row.width;
    const double factor = weight * row.values[k], next_factor = weight * row.values[k + 1];
    for (int64_t j = 0; j <= k; ++j) {
      const int64_t column = row.columns[j];
      const double value = row.values[j];
      line[column] += factor * value;
      next[column] += next_factor * value;
    }
    next[row.columns[k + 1]] += next_factor * row.values[k + 1];
  }
}

// Xᵀ·diag(weights)·X. Each pair of entries is visited once, so a row must not repeat a column.
Tensor csr_gram(
    Tensor values, Tensor columns, Tensor offsets, Rows rows, Tensor weights, int64_t width) {
  weights = checked_vector(weights, values.scalar_type(), "weights");
  return with_element_type(values, [&]<typename T>(T) {
    const Matrix<T> matrix(values, columns, offsets, rows, width);
    const auto add = [](auto row, double weight, double* sums) { add_pairs(row, weight, sums); };
    const Tensor result = torch::stable::new_empty(values, {width, width});
    const int64_t pairs = matrix.mean_length() * matrix.mean_length() / 2;
    const std::vector<double> half = sum_over_rows(matrix, weights, width * width, pairs, add);
    T* out = result.mutable_data_ptr<T>();
    for (int64_t i = 0; i < width; ++i) {
      for (int64_t j = 0; j <= i; ++j) {
        const double sum = half[i * width + j] + (j < i ? half[j * width + i] : 0.0);
        out[i * width + j] = out[j * width + i] = static_cast<T>(sum);
      }
    }
    return result;
  });
}

}  // namespace

#define CSR_MATRIX "Tensor values, Tensor columns, Tensor offsets, Tensor? rows"

STABLE_TORCH_LIBRARY_FRAGMENT(torch_sps, m) {
  m.def("csr_matvec(" CSR_MATRIX ", Tensor vector) -> Tensor");
  m.def("csr_rmatvec(" CSR_MATRIX ", Tensor weights, int width) -> Tensor");
  m.def("csr_gram(" CSR_MATRIX ", Tensor weights, int width) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(torch_sps, CPU, m) {
  m.impl("csr_matvec", TORCH_BOX(&csr_matvec));
  m.impl("csr_rmatvec", TORCH_BOX(&csr_rmatvec));
  m.impl("csr_gram", TORCH_BOX(&csr_gram));
}
