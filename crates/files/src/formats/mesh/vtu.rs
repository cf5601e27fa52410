//! VTK's XML formats for unstructured grids and polygonal data: as text, in base64 or appended, and perhaps compressed.

use std::borrow::Cow;
use std::io::Read;

use base64::Engine;
use quick_xml::events::{BytesStart, Event};

use super::Mesh;
use super::cursor::{Cursor, Type, named_type};
use super::vtk::{Cells, POLY_LINE, POLYGON, STRIP};
use crate::formats::binary::{Class, Encoding};
use crate::formats::content::{Budget, Parsed, damaged_packing, demand, unpack_announced};

const CUT: &str = "it is truncated or damaged: an array ends before the length that it announces";
/// No block of LZ4 grows by more when it is unpacked.
const LZ4_GROWTH: usize = 256;

/// The attributes of an element.
#[derive(Default)]
struct Tag(Vec<(String, String)>);

impl Tag {
    fn new(start: &BytesStart<'_>) -> Parsed<Self> {
        let attribute =
            |found: quick_xml::events::attributes::Attribute<'_>| (found.key.0.into(), found.value.trim().into());
        let all: Result<_, _> = start.attributes().with_checks(false).map(|found| found.map(attribute)).collect();
        all.map(Self).map_err(no_xml)
    }

    /// It is empty if there is no such.
    fn get(&self, key: &str) -> &str {
        self.0.iter().find(|(own, _)| own == key).map_or("", |(_, value)| value)
    }

    fn count(&self, key: &str, default: Option<usize>) -> Parsed<usize> {
        let text = self.get(key);
        let number = text.parse().ok().or(default.filter(|_| text.is_empty()));
        number.ok_or_else(|| format!("it is damaged: its {key} is \"{text:.40}\""))
    }
}

fn no_xml(cause: impl std::fmt::Display) -> String {
    format!("its XML is truncated or damaged ({:.100})", cause.to_string().escape_debug().to_string())
}

struct DataArray<'a> {
    /// The element that it is in.
    within: String,
    tag: Tag,
    text: &'a [u8],
}

/// Bytes, raw or in base64. A header and its data may be encoded together or apart.
struct Stream<'a> {
    rest: &'a [u8],
    /// What has been decoded and not yet taken. Nothing if the bytes are raw.
    decoded: Option<Vec<u8>>,
}

impl<'a> Stream<'a> {
    fn take(&mut self, length: usize) -> Parsed<Cow<'a, [u8]>> {
        let Some(decoded) = &mut self.decoded else { return Ok(self.rest.split_off(..length).ok_or(CUT)?.into()) };
        while decoded.len() < length {
            let wanted = self.rest.get(..(length - decoded.len()).div_ceil(3).saturating_mul(4)).ok_or(CUT)?;
            let end = memchr::memchr(b'=', wanted).map_or(wanted.len(), |at| at / 4 * 4 + 4);
            let text = self.rest.split_off(..end).ok_or(CUT)?;
            base64::prelude::BASE64_STANDARD
                .decode_vec(text, decoded)
                .map_err(|_| "it is truncated or damaged: an array is not base64")?;
        }
        let more = decoded.split_off(length);
        Ok(std::mem::replace(decoded, more).into())
    }
}

#[derive(Default)]
struct Document<'a> {
    root: Tag,
    pieces: Vec<(Tag, Vec<DataArray<'a>>)>,
    /// The appended data, and whether it is in base64.
    appended: (&'a [u8], bool),
}

impl<'a> Document<'a> {
    /// Appended data need not be XML, so reading ends there.
    fn new(bytes: &'a [u8], budget: &Budget) -> Parsed<Self> {
        let (mut reader, mut this, mut path) =
            (quick_xml::Reader::from_reader(bytes), Self::default(), Vec::<String>::new());
        loop {
            let (before, event) = (reader.buffer_position() as usize, reader.read_event().map_err(no_xml)?);
            let after = reader.buffer_position() as usize;
            match &event {
                Event::Start(start) | Event::Empty(start) => {
                    budget.spend(after - before + 10, 20)?;
                    match (start.name().0, Tag::new(start)?, this.pieces.last_mut()) {
                        ("VTKFile", tag, _) => this.root = tag,
                        ("Piece", tag, _) => this.pieces.push((tag, Vec::new())),
                        ("DataArray", tag, Some((_, arrays))) => {
                            arrays.push(DataArray { within: path.last().cloned().unwrap_or_default(), tag, text: &[] })
                        }
                        ("AppendedData", tag, _) => {
                            let data = bytes[after..].trim_ascii_start().strip_prefix(b"_");
                            let data = data.filter(|data| data.trim_ascii_end().ends_with(b"</VTKFile>"));
                            let data = data.ok_or("it is truncated: it ends within its appended data")?;
                            this.appended = (data, tag.get("encoding") != "raw");
                            return Ok(this);
                        }
                        _ => {}
                    }
                    path.extend(matches!(event, Event::Start(_)).then(|| start.name().0.into()));
                }
                // Descriptions of the array may stand before its numbers or after them.
                Event::Text(_) if path.last().is_some_and(|name| name == "DataArray") => {
                    let array = this.pieces.last_mut().and_then(|(_, arrays)| arrays.last_mut());
                    array
                        .filter(|array| array.text.is_empty())
                        .into_iter()
                        .for_each(|array| array.text = bytes[before..after].trim_ascii());
                }
                Event::End(_) if path.pop().is_some() && path.is_empty() => return Ok(this),
                Event::Eof => return Err("it is truncated, or no XML: it ends before </VTKFile>".into()),
                _ => {}
            }
        }
    }

    /// The `length` bytes of a binary array.
    fn unpacked<'b>(&self, mut stream: Stream<'b>, length: usize, budget: &Budget) -> Parsed<Cow<'b, [u8]>> {
        let width = if self.root.get("header_type") == "UInt64" { 8 } else { 4 };
        let encoding = Encoding { class: Class::Unsigned, width, big_endian: self.is_big_endian() };
        let counts = |stream: &mut Stream<'_>, count: usize| -> Parsed<Vec<usize>> {
            let bytes = stream.take(count.saturating_mul(width))?;
            Ok(bytes.chunks(width).map(|bytes| encoding.value(bytes) as usize).collect())
        };
        let misfit = |found| format!("it is damaged: an array has {found} bytes instead of {length}");
        let compressor = self.root.get("compressor");
        if compressor.is_empty() {
            let found = counts(&mut stream, 1)?[0];
            demand!(found == length, "{}", misfit(found));
            return stream.take(length);
        }
        let [blocks, full, last] = counts(&mut stream, 3)?[..] else { return Err(CUT.into()) };
        let found = full.saturating_mul(blocks.saturating_sub(usize::from(last > 0))).saturating_add(last);
        demand!(found == length, "{}", misfit(found));
        let mut all = Vec::new();
        for (number, packed) in counts(&mut stream, blocks)?.into_iter().enumerate() {
            let (packed, size) = (stream.take(packed)?, if number + 1 == blocks && last > 0 { last } else { full });
            let decoder: Box<dyn Read> = match compressor {
                "vtkZLibDataCompressor" => Box::new(flate2::bufread::ZlibDecoder::new(&packed[..])),
                "vtkLZMADataCompressor" => Box::new(lzma_rust2::XzReader::new(&packed[..], false)),
                "vtkLZ4DataCompressor" => {
                    let block = lz4_flex::block::decompress(&packed, size.min(LZ4_GROWTH * packed.len()));
                    Box::new(std::io::Cursor::new(block.map_err(damaged_packing)?))
                }
                other => return Err(format!("it is packed with the unknown {other:.40}")),
            };
            budget.spend(size, 1)?;
            all.extend(unpack_announced(decoder, Vec::new(), size as u64, budget)?);
        }
        Ok(all.into())
    }

    fn is_big_endian(&self) -> bool {
        self.root.get("byte_order") == "BigEndian"
    }

    /// Calls `take` so many times, for `each` numbers of the array, which must have no others.
    fn numbers(
        &self,
        array: &DataArray<'_>,
        [count, each]: [usize; 2],
        budget: &Budget,
        mut take: impl FnMut(&mut Cursor<'_>, Type) -> Parsed<()>,
    ) -> Parsed<()> {
        let (kind, all) = (named_type(array.tag.get("type"))?, count.saturating_mul(each));
        let (length, plain) = (all.saturating_mul(kind.1), |text: &[u8]| {
            text.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect::<Vec<u8>>()
        });
        let (text, big_endian);
        let bytes = match array.tag.get("format") {
            _ if all == 0 => return Ok(()),
            "ascii" => {
                big_endian = None;
                array.text.into()
            }
            "binary" => {
                budget.spend(array.text.len(), 2)?;
                (text, big_endian) = (plain(array.text), Some(self.is_big_endian()));
                self.unpacked(Stream { rest: &text, decoded: Some(Vec::new()) }, length, budget)?
            }
            "appended" => {
                big_endian = Some(self.is_big_endian());
                let rest = self.appended.0.get(array.tag.count("offset", None)?..).ok_or(CUT)?;
                self.unpacked(Stream { rest, decoded: self.appended.1.then(Vec::new) }, length, budget)?
            }
            other => return Err(format!("it has an array of the unknown format \"{other:.40}\"")),
        };
        let mut cursor = Cursor { rest: &bytes, big_endian, part: "arrays" };
        cursor.check_room(all, kind.1)?;
        budget.spend(all, 2 * size_of::<f64>())?;
        (0..count).try_for_each(|_| take(&mut cursor, kind))?;
        demand!(cursor.rest.is_empty(), "it is damaged: an array has more than its {all} numbers");
        Ok(())
    }

    fn add_piece(&self, (tag, arrays): &(Tag, Vec<DataArray<'_>>), mesh: &mut Mesh, budget: &Budget) -> Parsed<()> {
        let find = |within: &str, name: &str| {
            let is_it =
                |array: &&DataArray<'_>| array.within == within && (name.is_empty() || array.tag.get("Name") == name);
            let fault = || format!("it is damaged: its {within} lack an array {name}").trim_end().to_owned();
            arrays.iter().find(is_it).ok_or_else(fault)
        };
        let (first, count) = (mesh.vertices.len(), tag.count("NumberOfPoints", None)?);
        if count > 0 {
            let axes = find("Points", "")?.tag.count("NumberOfComponents", Some(3))?;
            demand!((2..=3).contains(&axes), "its points have {axes} coordinates");
            self.numbers(find("Points", "")?, [count, axes], budget, |cursor, kind| {
                let point =
                    [cursor.number(kind)?, cursor.number(kind)?, if axes == 3 { cursor.number(kind)? } else { 0.0 }];
                mesh.vertices.push(point);
                Ok(())
            })?;
        }
        for (within, kind) in
            [("Cells", None), ("Lines", Some(POLY_LINE)), ("Polys", Some(POLYGON)), ("Strips", Some(STRIP))]
        {
            let list = |name, count| {
                let mut list = Vec::new();
                self.numbers(find(within, name)?, [count, 1], budget, |cursor, kind| {
                    cursor.index(kind).map(|index| list.push(index))
                })?;
                Ok::<_, String>(list)
            };
            let is_needed = kind.is_none() && find(within, "").is_ok();
            let count @ 1.. = tag.count(&format!("NumberOf{within}"), (!is_needed).then_some(0))? else { continue };
            let ends = list("offsets", count)?;
            let mut nodes = list("connectivity", ends[count - 1])?;
            let kinds = kind.map_or_else(|| list("types", count), |_| Ok(Vec::new()))?;
            nodes
                .iter_mut()
                .for_each(|node| *node = if *node < mesh.vertices.len() - first { *node + first } else { usize::MAX });
            mesh.push_cells(&Cells { nodes, ends }, |number| kind.unwrap_or_else(|| kinds[number]), budget)?;
        }
        Ok(())
    }
}

pub(super) fn read(bytes: &[u8], budget: &Budget) -> Parsed<Mesh> {
    let (document, mut mesh) = (Document::new(Cursor::new(bytes).rest, budget)?, Mesh::default());
    let kind = document.root.get("type");
    let is_known = ["UnstructuredGrid", "PolyData"].contains(&kind);
    demand!(is_known, "it holds a VTK \"{kind:.40}\"; save it as one unstructured grid");
    document.pieces.iter().try_for_each(|piece| document.add_piece(piece, &mut mesh, budget))?;
    mesh.checked()
}
