//! An owned column-major matrix, either packed for keeping or borrowed from the thread's workspace.

use std::{cell::RefCell, marker::PhantomData};

use faer::{MatMut, MatRef};
#[cfg(target_os = "linux")]
use rustix::mm::{Advice, madvise};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Factor, copy, set_product};
use crate::Number;

/// Floats in a cache line. Workspace columns start on one.
const LINE: usize = 8;
/// The workspace keeps this many buffers, which is more than a node's step and a path to the root hold.
const POOL_BUFFERS: usize = 96;
/// Larger buffers (in floats) go back to the allocator; a node of rank 100 needs a tenth of this.
pub(super) const POOL_FLOATS: usize = 1 << 20;
/// All its buffers together have at most this many floats. In time, each grows to the largest size that is asked for.
const POOL_TOTAL: usize = 3 << 20;

/// A thread's idle buffers.
struct Pool {
    buffers: Vec<Vec<f64>>,
    floats: usize,
}

impl Pool {
    #[inline]
    fn take(&mut self) -> Vec<f64> {
        let buffer = self.buffers.pop().unwrap_or_default();
        self.floats -= buffer.len();
        buffer
    }

    #[inline]
    fn offer(&mut self, buffer: Vec<f64>) {
        if self.buffers.len() < POOL_BUFFERS && self.floats + buffer.len() <= POOL_TOTAL {
            self.floats += buffer.len();
            self.buffers.push(buffer);
        }
    }
}

thread_local! {
    static POOL: RefCell<Pool> = const { RefCell::new(Pool { buffers: Vec::new(), floats: 0 }) };
}

#[derive(Debug)]
pub(crate) struct Block<T> {
    floats: Vec<f64>,
    offset: usize,
    rows: usize,
    cols: usize,
    stride: usize,
    pooled: bool,
    scalar: PhantomData<T>,
}

impl<T: Number> Block<T> {
    /// Zeros, with no padding.
    #[inline]
    pub fn zeros(rows: usize, cols: usize) -> Self {
        Self::packed(vec![0.0; rows * cols * T::FLOATS], rows, cols)
    }

    /// No columns yet, and room for `cols`. Its pages become memory only as [`Block::widen`] reaches them.
    pub fn with_room(rows: usize, cols: usize) -> Self {
        Self::packed(Vec::with_capacity(rows * cols * T::FLOATS), rows, 0)
    }

    /// Adds columns of zeros to a packed block, and returns them.
    pub fn widen(&mut self, more: usize) -> MatMut<'_, T> {
        let first = self.cols;
        self.cols += more;
        self.floats.resize(self.rows * self.cols * T::FLOATS, 0.0);
        self.view_mut().subcols_mut(first, more)
    }

    #[inline]
    fn packed(floats: Vec<f64>, rows: usize, cols: usize) -> Self {
        Self { floats, offset: 0, rows, cols, stride: rows, pooled: false, scalar: PhantomData }
    }

    /// Zeros, for many rows. Columns lie an odd number of lines apart, so that a leaf's rows of all
    /// columns do not fall into one cache set when N is a power of two.
    pub fn tall(rows: usize, cols: usize) -> Self {
        /// Long columns also step through the banks of the memory.
        const STAGGER: usize = 330;
        let lines = rows.div_ceil(LINE);
        let stride = ((lines + if lines > 10 * STAGGER { STAGGER } else { 0 }) | 1) * LINE;
        let floats = vec![0.0; stride * cols * T::FLOATS + LINE];
        use_huge_pages(&floats);
        Self::aligned(floats, rows, cols, stride, false)
    }

    /// Workspace with arbitrary contents, returned to the thread when dropped.
    #[inline]
    pub fn scratch(rows: usize, cols: usize) -> Self {
        let stride = rows.next_multiple_of(LINE / T::FLOATS);
        let length = stride * cols * T::FLOATS + LINE;
        if length > POOL_FLOATS {
            return Self::tall(rows, cols);
        }
        let mut floats = POOL.with_borrow_mut(Pool::take);
        if floats.len() < length {
            floats = vec![0.0; length];
        }
        Self::aligned(floats, rows, cols, stride, true)
    }

    /// Workspace filled with zeros.
    pub fn cleared(rows: usize, cols: usize) -> Self {
        let mut block = Self::scratch(rows, cols);
        block.storage_mut().fill(T::ZERO);
        block
    }

    #[inline]
    fn aligned(floats: Vec<f64>, rows: usize, cols: usize, stride: usize, pooled: bool) -> Self {
        let offset = (floats.as_ptr().addr() / size_of::<f64>()).wrapping_neg() % LINE;
        Self { floats, offset, rows, cols, stride, pooled, scalar: PhantomData }
    }

    pub fn identity(size: usize) -> Self {
        Self::from_fn(size, size, |i, j| if i == j { T::ONE } else { T::ZERO })
    }

    pub fn from_fn(rows: usize, cols: usize, mut entry: impl FnMut(usize, usize) -> T) -> Self {
        let mut block = Self::zeros(rows, cols);
        for j in 0..cols {
            block.col_mut(j).iter_mut().enumerate().for_each(|(i, x)| *x = entry(i, j));
        }
        block
    }

    /// A packed copy, for keeping.
    pub fn kept<'a>(source: impl Into<Factor<'a, T>>) -> Self {
        let source = source.into();
        let mut block = Self::zeros(source.view.nrows(), source.view.ncols());
        copy(block.view_mut(), source);
        block
    }

    /// A B, packed for keeping.
    pub fn kept_product<'a, 'b>(a: impl Into<Factor<'a, T>>, b: impl Into<Factor<'b, T>>) -> Self {
        let (a, b) = (a.into(), b.into());
        let mut block = Self::zeros(a.view.nrows(), b.view.ncols());
        set_product(block.view_mut(), a, b);
        block
    }

    /// A copy in workspace.
    #[inline]
    pub fn copied<'a>(source: impl Into<Factor<'a, T>>) -> Self {
        let source = source.into();
        let mut block = Self::scratch(source.view.nrows(), source.view.ncols());
        copy(block.view_mut(), source);
        block
    }

    /// `top` above `bottom`, in workspace.
    pub fn stacked(top: MatRef<'_, T>, bottom: MatRef<'_, T>) -> Self {
        Self::scratch(top.nrows() + bottom.nrows(), top.ncols()).filled(&[top, bottom])
    }

    /// `top` above `bottom`, packed.
    pub fn kept_stack(top: MatRef<'_, T>, bottom: MatRef<'_, T>) -> Self {
        Self::zeros(top.nrows() + bottom.nrows(), top.ncols()).filled(&[top, bottom])
    }

    /// The two along the diagonal, in workspace.
    pub fn beside(first: MatRef<'_, T>, second: MatRef<'_, T>) -> Self {
        let mut block = Self::cleared(first.nrows() + second.nrows(), first.ncols() + second.ncols());
        let (upper, _, _, lower) = block.view_mut().split_at_mut(first.nrows(), first.ncols());
        copy(upper, first);
        copy(lower, second);
        block
    }

    /// Overwrites the block with the parts, one above the other.
    #[inline]
    pub fn filled(mut self, parts: &[MatRef<'_, T>]) -> Self {
        parts.iter().fold(self.view_mut(), |rest, &part| {
            let (own, rest) = rest.split_at_row_mut(part.nrows());
            copy(own, part);
            rest
        });
        self
    }

    /// The first `rows` rows and the others.
    #[inline]
    pub fn split(self, rows: usize) -> [Self; 2] {
        let bottom = Self::copied(self.view().get(rows.., ..));
        [self.first_rows(rows), bottom]
    }

    /// Without the rows after these.
    #[inline]
    pub fn first_rows(mut self, rows: usize) -> Self {
        self.rows = rows;
        self
    }

    /// Keeps only the first `cols` columns.
    pub fn truncate(&mut self, cols: usize) {
        self.cols = self.cols.min(cols);
    }

    #[inline]
    pub fn rows(&self) -> usize {
        self.rows
    }

    #[inline]
    pub fn cols(&self) -> usize {
        self.cols
    }

    /// The scalars from one column to the next in [`Block::storage`].
    #[inline]
    pub fn stride(&self) -> usize {
        self.stride
    }

    /// All columns with their padding, of which a packed block has none.
    #[inline]
    pub fn storage(&self) -> &[T] {
        bytemuck::cast_slice(&self.floats[self.offset..][..self.stride * self.cols * T::FLOATS])
    }

    #[inline]
    pub fn storage_mut(&mut self) -> &mut [T] {
        bytemuck::cast_slice_mut(&mut self.floats[self.offset..][..self.stride * self.cols * T::FLOATS])
    }

    #[inline]
    pub fn col(&self, j: usize) -> &[T] {
        &self.storage()[j * self.stride..][..self.rows]
    }

    #[inline]
    pub fn col_mut(&mut self, j: usize) -> &mut [T] {
        let (rows, stride) = (self.rows, self.stride);
        &mut self.storage_mut()[j * stride..][..rows]
    }

    #[inline]
    pub fn view(&self) -> MatRef<'_, T> {
        MatRef::from_column_major_slice(self.storage(), self.stride, self.cols).subrows(0, self.rows)
    }

    #[inline]
    pub fn view_mut(&mut self) -> MatMut<'_, T> {
        let (rows, cols, stride) = (self.rows, self.cols, self.stride);
        MatMut::from_column_major_slice_mut(self.storage_mut(), stride, cols).subrows_mut(0, rows)
    }
}

/// Zeros that are about to be overwritten and kept. One call maps all their pages, instead of a fault for each.
pub(crate) fn storage_for<T: Number>(length: usize) -> Vec<T> {
    let mut data = Vec::<T>::with_capacity(length);
    #[cfg(target_os = "linux")]
    {
        let page = rustix::param::page_size();
        let (start, end) =
            (data.as_ptr().addr().next_multiple_of(page), data.as_ptr().addr() + length * size_of::<T>());
        if start + 4 * page <= end {
            // SAFETY: the range lies within the allocation, and the advice changes no content. An older kernel refuses it.
            let _ =
                unsafe { madvise(data.as_mut_ptr().with_addr(start).cast(), end - start, Advice::LinuxPopulateWrite) };
        }
    }
    data.resize(length, T::ZERO);
    data
}

/// Asks for huge pages under a large, untouched buffer. Each column of a leaf would otherwise need a
/// page of its own, and a fault for it.
fn use_huge_pages(_floats: &[f64]) {
    #[cfg(target_os = "linux")]
    {
        const HUGE_PAGE: usize = 2 << 20;
        let (start, end) = (_floats.as_ptr().addr().next_multiple_of(HUGE_PAGE), _floats.as_ptr_range().end.addr());
        if start + HUGE_PAGE <= end {
            // SAFETY: the range lies within the buffer, and the advice changes no content.
            let _ = unsafe {
                madvise(
                    _floats.as_ptr().with_addr(start).cast_mut().cast(),
                    (end - start) / HUGE_PAGE * HUGE_PAGE,
                    Advice::LinuxHugepage,
                )
            };
        }
    }
}

impl<T: Number> Default for Block<T> {
    #[inline]
    fn default() -> Self {
        Self::zeros(0, 0)
    }
}

impl<T: Number> Clone for Block<T> {
    fn clone(&self) -> Self {
        Self::kept(self)
    }
}

impl<T> Drop for Block<T> {
    #[inline]
    fn drop(&mut self) {
        if self.pooled {
            // While a thread ends its pool may be gone, and the buffer is simply freed.
            let _ = POOL.try_with(|pool| pool.borrow_mut().offer(std::mem::take(&mut self.floats)));
        }
    }
}

impl<T: Number> Serialize for Block<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.stride != self.rows {
            return self.clone().serialize(serializer);
        }
        (self.rows, self.cols, serde_bytes::Bytes::new(bytemuck::cast_slice(self.storage()))).serialize(serializer)
    }
}

impl<'de, T: Number> Deserialize<'de> for Block<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (rows, cols, bytes) = <(usize, usize, &[u8])>::deserialize(deserializer)?;
        Ok(Self::packed(bytemuck::pod_collect_to_vec(bytes), rows, cols))
    }
}
