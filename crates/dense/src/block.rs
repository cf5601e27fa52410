//! An owned column-major matrix, either packed for keeping or borrowed from the thread's workspace.

use std::cell::RefCell;
use std::marker::PhantomData;

use serde::{Deserializer, Serializer};

use crate::prelude::*;

#[cfg(target_os = "linux")]
use rustix::mm::{Advice, madvise};

/// Floats in a cache line. Workspace columns start on one.
const LINE: usize = 8;
/// The workspace keeps this many buffers, which is more than a node's step and a path to the root hold.
const POOL_BUFFERS: usize = 96;
/// Larger buffers (in floats) go back to the allocator; a node of rank 100 needs a tenth of this.
pub(crate) const POOL_FLOATS: usize = 1 << 20;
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
pub struct Block<T> {
    floats: Vec<f64>,
    offset: usize,
    rows: usize,
    cols: usize,
    stride: usize,
    pooled: bool,
    scalar: PhantomData<T>,
}

impl<T: Scalar> Block<T> {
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

    /// Adds so many columns to a packed block.
    #[inline]
    pub fn append(&mut self, columns: &[T], count: usize) {
        self.cols += count;
        self.floats.extend_from_slice(bytemuck::cast_slice(columns));
    }

    /// Replaces the columns of a packed block. It keeps its room.
    #[inline]
    pub fn refill(&mut self, columns: &[T], count: usize) {
        self.floats.clear();
        self.cols = 0;
        self.append(columns, count);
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
pub fn storage_for<T: bytemuck::Pod>(length: usize) -> Vec<T> {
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
    data.resize(length, T::zeroed());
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
                let first = _floats.as_ptr().with_addr(start).cast_mut().cast();
                madvise(first, (end - start) / HUGE_PAGE * HUGE_PAGE, Advice::LinuxHugepage)
            };
        }
    }
}

impl<T: Scalar> Default for Block<T> {
    #[inline]
    fn default() -> Self {
        Self::zeros(0, 0)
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

impl<T: Scalar> Serialize for Block<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.stride != self.rows {
            return self.clone().serialize(serializer);
        }
        (self.rows, self.cols, serde_bytes::Bytes::new(bytemuck::cast_slice(self.storage()))).serialize(serializer)
    }
}

impl<'de, T: Scalar> Deserialize<'de> for Block<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (rows, cols, bytes) = <(usize, usize, &[u8])>::deserialize(deserializer)?;
        Ok(Self::packed(bytemuck::pod_collect_to_vec(bytes), rows, cols))
    }
}

/// For `#[serde(with)]`: numbers travel as their bytes, which is far faster than one by one.
pub mod as_bytes {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<T: bytemuck::Pod, S: Serializer>(numbers: &[T], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(bytemuck::cast_slice(numbers))
    }

    pub fn deserialize<'de, T: bytemuck::Pod, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<T>, D::Error> {
        <&[u8]>::deserialize(deserializer).map(bytemuck::pod_collect_to_vec)
    }
}
