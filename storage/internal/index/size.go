package index

import (
	"handoff/storage/internal/extent"
	"handoff/storage/internal/image"
)

// MostSpace returns the most that BuildWithMinHashes takes of a file system, while it builds and afterwards.
func MostSpace(content image.Layer) (int64, error) {
	disk, err := image.Open(content)
	if err != nil {
		return 0, err
	}
	defer disk.Close()
	// The digests of this much of the disk fill one block of the file system.
	const perPage = blockSize / digestSize * blockSize
	var blocks, pages, nextPage int64
	for e := range disk.Data() {
		blocks += extent.RoundUp(e.Length, blockSize) / blockSize
		endPage := extent.RoundUp(e.End(), perPage) / perPage
		pages += endPage - max(nextPage, e.Offset/perPage)
		nextPage = endPage
	}
	features := min(minHashFeatures.tableSize(blocks), maxFeatures)
	if len(image.ReadGrid(disk)) > 0 {
		blocks *= 2
		pages *= 2
	}
	// The header takes a block, and the tables may begin and end within one.
	const fixed = digestsAt + 2*blockSize
	return fixed + pages*blockSize + slotsFor(blocks)*slotSize + blocks*entrySize + features, nil
}
