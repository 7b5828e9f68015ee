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
			grid, end = append(grid, p), p.End()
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
				partitions = append(partitions, extent.Extent{Offset: table + start, Length: int64(binary.LittleEndian.Uint32(entry[12:])) * extent.SectorSize})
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
			partitions = append(partitions, extent.Extent{Offset: int64(first) * extent.SectorSize, Length: int64(last-first+1) * extent.SectorSize})
		}
	}
	return partitions
}

// Cut splits an extent so that each piece starts on a block, or holds less than one.
func (g Grid) Cut(e extent.Extent) iter.Seq[extent.Extent] {
	return func(yield func(extent.Extent) bool) {
		for at, end := e.Offset, e.End(); at < e.End(); at, end = end, e.End() {
			var origin int64
			if i := slices.IndexFunc(g, func(p extent.Extent) bool { return p.End() > at }); i >= 0 && g[i].Offset <= at {
				origin, end = g[i].Offset, min(end, g[i].End())
			} else if i >= 0 {
				end = min(end, g[i].Offset)
			}
			if aligned := origin + extent.RoundUp(at-origin, blockSize); aligned > at {
				end = min(end, aligned)
			}
			if !yield(extent.Extent{Offset: at, Length: end - at}) {
				return
			}
		}
	}
}
