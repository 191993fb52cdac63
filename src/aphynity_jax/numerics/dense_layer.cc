// A dense layer and its two gradients for a few samples on a CPU, as a handler for XLA.
//
// A general matrix product first repacks the weights, which costs as much as a dozen samples do.
// Here they are read where they lie, and only the samples are ever copied.

#include <algorithm>
#include <type_traits>
#include <vector>

#include "handlers.h"

namespace {

template <typename T>
struct Matrix {
  T* values;
  Index rows, columns, row_stride, column_stride = 1;

  T& at(Index row, Index column) const { return values[row * row_stride + column * column_stride]; }
  Matrix transposed() const { return {values, columns, rows, column_stride, row_stride}; }
  bool has_vector_rows() const { return column_stride == 1 && columns >= Lanes<T>::kCount; }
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

template <typename T, int Rows, int Vectors>
void multiply_block(Matrix<T> a, Matrix<T> b, Matrix<T> c, Index row, Index vector) {
  using L = Lanes<T>;
  Index columns[Vectors];
  // The last vector of a row overlaps the one before it.
  for (int v = 0; v < Vectors; ++v) {
    columns[v] = std::min((vector + v) * L::kCount, b.columns - L::kCount);
  }
  typename L::Vector sums[Rows][Vectors] = {};
  for (Index k = 0; k < a.columns; ++k) {
    typename L::Vector values[Vectors];
    for (int v = 0; v < Vectors; ++v) values[v] = L::at(&b.at(k, 0) + columns[v]);
    for (int r = 0; r < Rows; ++r) {
      for (int v = 0; v < Vectors; ++v) sums[r][v] += a.at(row + r, k) * values[v];
    }
  }
#pragma GCC unroll 8
  for (int r = 0; r < Rows; ++r) {
#pragma GCC unroll 3
    for (int v = 0; v < Vectors; ++v) L::at(&c.at(row + r, 0) + columns[v]) = sums[r][v];
  }
}

// c = a b, where the rows of b and c are vectors.
template <typename T>
void multiply_vector_rows(Matrix<T> a, Matrix<T> b, Matrix<T> c) {
  in_even_blocks<3>((b.columns - 1) / Lanes<T>::kCount + 1, [&](auto vectors, Index vector) {
    constexpr int kVectors = vectors();
    in_even_blocks<kBlock>(a.rows, [&](auto rows, Index row) {
      multiply_block<T, rows(), kVectors>(a, b, c, row, vector);
    });
  });
}

template <typename T>
void copy(Matrix<T> from, Matrix<T> to) {
  for (Index column = 0; column < std::min(from.columns, to.columns); ++column) {
    for (Index row = 0; row < from.rows; ++row) to.at(row, column) = from.at(row, column);
  }
}

// c = a b, where the rows of a are vectors and b has few columns: a sum along each pair.
template <typename T>
void multiply_narrow(Matrix<T> a, Matrix<T> b, Matrix<T> c) {
  using L = Lanes<T>;
  std::vector<T> column(b.rows);
  for (Index j = 0; j < b.columns; ++j) {
    for (Index k = 0; k < b.rows; ++k) column[k] = b.at(k, j);
    for (Index row = 0; row < a.rows; ++row) {
      T *values = &a.at(row, 0), lanes[L::kCount], rest = 0;
      typename L::Vector sums = {};
      Index k = 0;
      for (; k + L::kCount <= b.rows; k += L::kCount) sums += L::at(values + k) * L::at(&column[k]);
      for (; k < b.rows; ++k) rest += values[k] * column[k];
      L::at(lanes) = sums;
      c.at(row, j) = L::sum(lanes) + rest;
    }
  }
}

// c = a b. If neither has vectors to offer, as the transpose of each side.
template <typename T>
void multiply(Matrix<T> a, Matrix<T> b, Matrix<T> c) {
  if (b.has_vector_rows()) return multiply_vector_rows(a, b, c);
  if (a.has_vector_rows() && b.columns < Lanes<T>::kCount) return multiply_narrow(a, b, c);
  Index width = std::max<Index>(a.rows, Lanes<T>::kCount);
  std::vector<T> storage((a.columns + c.columns) * width);
  Matrix<T> product{storage.data(), c.columns, width, width}, right = a.transposed();
  if (!right.has_vector_rows()) {
    right = {storage.data() + c.columns * width, a.columns, width, width};
    copy(a.transposed(), right);
  }
  multiply_vector_rows(b.transposed(), right, product);
  copy(product, c.transposed());
}

// The input and the output are (sample, channel, 1), and the kernel is (input, output).
template <typename T>
void run(const Arrays& arrays, Role result) {
  auto matrix = [&](Role role) {
    auto shape = arrays[role].dimensions();
    return Matrix<T>{static_cast<T*>(arrays[role].untyped_data()), shape[0], shape[1], shape[1]};
  };
  Matrix<T> x = matrix(kInput), kernel = matrix(kKernel), y = matrix(kOutput);
  if (result == kOutput) multiply(x, kernel, y);
  if (result == kInput) multiply(y, kernel.transposed(), x);
  if (result == kKernel) multiply(x.transposed(), y, kernel);
}

ffi::Error handle(ffi::AnyBuffer a, ffi::AnyBuffer b, ffi::Result<ffi::AnyBuffer> found,
                  Index role) {
  Role result = static_cast<Role>(role);
  (a.element_type() == ffi::F32 ? run<float> : run<double>)(by_role(result, a, b, *found), result);
  return ffi::Error::Success();
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(aphynity_dense_layer, handle,
                              ffi::Ffi::Bind()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Attr<Index>("role"));
