// A dense layer and its two gradients for a few samples on a CPU, as a handler for XLA.
//
// A general matrix product first repacks the weights, which costs as much as a dozen samples do.
// Here they are read where they lie, and only the samples are ever copied.

#include "handlers.h"

namespace {

struct Matrix {
  Real* values;
  Index rows, columns, row_stride, column_stride = 1;

  Real& at(Index row, Index column) const { return values[row * row_stride + column * column_stride]; }
  Matrix transposed() const { return {values, columns, rows, column_stride, row_stride}; }
  bool has_vector_rows() const { return column_stride == 1 && columns >= kLanes; }
};

template <int Size, typename Visit>
void with_constant(Index size, Visit visit) {
  if (size == Size) return visit(std::integral_constant<int, Size>());
  if constexpr (Size > 1) with_constant<Size - 1>(size, visit);
}

// Calls visit(size, first) on blocks of nearly equal sizes, since a small last one would be slow.
template <int Most, typename Visit>
void in_even_blocks(Index count, Visit visit) {
  for (Index left = (count + Most - 1) / Most, first = 0; left; --left) {
    Index size = (count - first) / left;
    with_constant<Most>(size, [&](auto constant) { visit(constant, first); });
    first += size;
  }
}

template <int Rows, int Vectors>
void multiply_block(Matrix a, Matrix b, Matrix c, Index row, Index vector) {
  Index columns[Vectors];
  // The last vector of a row overlaps the one before it.
  for (int v = 0; v < Vectors; ++v) {
    columns[v] = std::min((vector + v) * kLanes, b.columns - kLanes);
  }
  Vector sums[Rows][Vectors];
  unrolled<Rows * Vectors>([&](int n) { sums[n / Vectors][n % Vectors] = Vector{}; });
  for (Index k = 0; k < a.columns; ++k) {
    Vector values[Vectors];
    unrolled<Vectors>([&](int v) { values[v] = in_register(vector_at(&b.at(k, 0) + columns[v])); });
    unrolled<Rows * Vectors>([&](int n) {
      sums[n / Vectors][n % Vectors] += a.at(row + n / Vectors, k) * values[n % Vectors];
    });
  }
  unrolled<Rows * Vectors>([&](int n) {
    vector_at(&c.at(row + n / Vectors, 0) + columns[n % Vectors]) = sums[n / Vectors][n % Vectors];
  });
}

// c = a b, where the rows of b and c are vectors.
void multiply_vector_rows(Matrix a, Matrix b, Matrix c) {
  in_even_blocks<3>((b.columns - 1) / kLanes + 1, [&](auto vectors, Index vector) {
    constexpr int kVectors = vectors();
    in_even_blocks<kBlock>(
        a.rows, [&](auto rows, Index row) { multiply_block<rows(), kVectors>(a, b, c, row, vector); });
  });
}

void copy(Matrix from, Matrix to) {
  for (Index column = 0; column < std::min(from.columns, to.columns); ++column) {
    for (Index row = 0; row < from.rows; ++row) to.at(row, column) = from.at(row, column);
  }
}

// c = a b, where the rows of a are vectors and b has few columns: a sum along each pair.
void multiply_narrow(Matrix a, Matrix b, Matrix c) {
  std::vector<Real> column(b.rows);
  for (Index j = 0; j < b.columns; ++j) {
    for (Index k = 0; k < b.rows; ++k) column[k] = b.at(k, j);
    for (Index row = 0; row < a.rows; ++row) {
      Real *values = &a.at(row, 0), rest = 0;
      Vector sums = {};
      Index k = 0;
      for (; k + kLanes <= b.rows; k += kLanes) sums += vector_at(values + k) * vector_at(&column[k]);
      for (; k < b.rows; ++k) rest += values[k] * column[k];
      c.at(row, j) = sum_of(sums) + rest;
    }
  }
}

// c = a b. If neither has vectors to offer, as the transpose of each side.
void multiply(Matrix a, Matrix b, Matrix c) {
  if (b.has_vector_rows()) return multiply_vector_rows(a, b, c);
  if (a.has_vector_rows() && b.columns < kLanes) return multiply_narrow(a, b, c);
  Index width = std::max<Index>(a.rows, kLanes);
  std::vector<Real> storage((a.columns + c.columns) * width);
  Matrix product{storage.data(), c.columns, width, width}, right = a.transposed();
  if (!right.has_vector_rows()) {
    right = {storage.data() + c.columns * width, a.columns, width, width};
    copy(a.transposed(), right);
  }
  multiply_vector_rows(b.transposed(), right, product);
  copy(product, c.transposed());
}

// In the order of the roles in convolution.py.
enum Role { kInput, kKernel, kOutput };

// The input and the output are (sample, channel, 1), and the kernel is (input, output).
void handle(Call call) {
  Index result = call.attribute("role")[0];
  auto matrix = [&](Role role) {
    Buffer found = call.buffer(role == result ? 2 : role - (role > result));
    return Matrix{found.values, found.shape[0], found.shape[1], found.shape[1]};
  };
  Matrix x = matrix(kInput), kernel = matrix(kKernel), y = matrix(kOutput);
  if (result == kOutput) multiply(x, kernel, y);
  if (result == kInput) multiply(y, kernel.transposed(), x);
  if (result == kKernel) multiply(x.transposed(), y, kernel);
}

}  // namespace

DEFINE_HANDLER(aphynity_dense_layer, handle)
