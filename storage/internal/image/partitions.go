package image

import (
	"cmp"
	"encoding/binary"
	"iter"
	"slices"

	"handoff/storage/internal/extent"
)

// MaxPartitions is the most that a Grid lists.
const MaxPartitions = 128

// A Grid says where a disk's blocks begin. It lists the partitions that do not
// start on a multiple of 4 KiB, since files, and so the guest's page cache, are
// aligned to their partition.
type Grid []extent.Extent

// ReadGrid reads an MBR or a GPT. A wrong grid costs only deduplication.
func ReadGrid(disk *Image) (grid Grid) {
	partitions := readPartitions(disk)
	slices.SortFunc(partitions, func(a, b extent.Extent) int { return cmp.Compare(a.Offset, b.Offset) })
	var end int64
	for _, p := range partitions {
		p.Length = p.Length / blockSize * blockSize
		if p.Offset%blockSize != 0 && p.Offset >= end && p.Length > 0 &&
			p.Length <= disk.Size()-p.Offset && len(grid) < MaxPartitions {
			grid = append(grid, p)
			end = p.End()
		}
	}
	return grid
}

func readPartitions(disk *Image) (partitions []extent.Extent) {
	var table, extended int64
	for range MaxPartitions {
		sector := make([]byte, extent.SectorSize)
		if disk.Read(table, sector) != nil || string(sector[510:]) != "\x55\xaa" {
			break
		}
		next := int64(-1)
		for entry := range slices.Chunk(sector[446:510], 16) {
			start := int64(binary.LittleEndian.Uint32(entry[8:])) * extent.SectorSize
			switch entry[4] {
			case 0:
			case 0xee:
				return readGPT(disk)
			case 0x05, 0x0f, 0x85: // leads to the next table of logical partitions
				next = extended + start
				extended = cmp.Or(extended, start)
			default:
				length := int64(binary.LittleEndian.Uint32(entry[12:])) * extent.SectorSize
				partitions = append(partitions, extent.Extent{Offset: table + start, Length: length})
			}
		}
		table = next
		if next < 0 {
			break
		}
	}
	return partitions
}

func readGPT(disk *Image) (partitions []extent.Extent) {
	const entrySize, maxSector = 128, extent.MaxDiskSize / extent.SectorSize
	header := make([]byte, extent.SectorSize)
	entries := make([]byte, MaxPartitions*entrySize)
	if disk.Read(extent.SectorSize, header) != nil || string(header[:8]) != "EFI PART" ||
		disk.Read(int64(binary.LittleEndian.Uint32(header[72:]))*extent.SectorSize, entries) != nil {
		return nil
	}
	for entry := range slices.Chunk(entries, entrySize) {
		first := binary.LittleEndian.Uint64(entry[32:])
		last := binary.LittleEndian.Uint64(entry[40:])
		if first > 0 && first <= last && last < maxSector {
			start, length := int64(first)*extent.SectorSize, int64(last-first+1)*extent.SectorSize
			partitions = append(partitions, extent.Extent{Offset: start, Length: length})
		}
	}
	return partitions
}

// Cut splits an extent so that each piece starts on a block, or holds less than one.
func (g Grid) Cut(e extent.Extent) iter.Seq[extent.Extent] {
	return func(yield func(extent.Extent) bool) {
		for at := e.Offset; at < e.End(); {
			end := g.endOfPiece(at, e.End())
			if !yield(extent.Extent{Offset: at, Length: end - at}) {
				return
			}
			at = end
		}
	}
}

// endOfPiece stops at the edge of a partition. From within a block, it stops at that block's end.
func (g Grid) endOfPiece(at, end int64) int64 {
	var origin int64
	next := slices.IndexFunc(g, func(p extent.Extent) bool { return p.End() > at })
	if next >= 0 && g[next].Offset <= at {
		origin = g[next].Offset
		end = min(end, g[next].End())
	} else if next >= 0 {
		end = min(end, g[next].Offset)
	}
	if aligned := origin + extent.RoundUp(at-origin, blockSize); aligned > at {
		return min(end, aligned)
	}
	return end
}
