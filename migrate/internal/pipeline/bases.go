// Package pipeline puts the reducer on a session: a Sender at the source, and a Receiver at
// the destination. Handoffs and sending ahead use the same pair.
package pipeline

import (
	"slices"

	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

// maxBases leaves a place for the cache, which the reducer sees as one more base.
const maxBases = reduce.MaxBases - 1

// Offer lists what this host can deduplicate against. The preferred bases come first. It asks for a
// history of twice the guest's memory: one half for that memory, and one for the disks and for what changes.
func Offer(host *local.Host, preferred []storage.ContentID, memory int64) (protocol.DedupOffer, error) {
	free, _, err := storage.FreeSpace(host.StateDir)
	if err != nil {
		return protocol.DedupOffer{}, err
	}
	bases := slices.Clone(preferred)
	for _, content := range host.Catalog.Contents() {
		if !slices.Contains(bases, content.ID) {
			bases = append(bases, content.ID)
		}
	}
	wanted := max(2*memory/reduce.BlockSize, reduce.MaxHistoryBlocks)
	return protocol.DedupOffer{Bases: bases, HistoryBlocks: min(wanted, historyWithin(free))}, nil
}

// historyWithin gives a history a quarter of the free space. A large one gets an eighth, so that
// several at once cannot fill the disk.
func historyWithin(free int64) (blocks int64) {
	const least = 1024
	free /= reduce.BlockSize
	usual := min(free/4, reduce.MaxHistoryBlocks)
	large := min(free/8, reduce.LargestHistory)
	return max(least, usual, large)
}

// openBases opens the bases that the destination also has.
func openBases(catalog *storage.Catalog, ids []storage.ContentID) (bases []reduce.Base) {
	contents := catalog.Contents()
	for _, id := range ids {
		if index := openIndex(contents, id); index != nil {
			bases = append(bases, index)
		} else {
			bases = append(bases, damagedBase{})
		}
	}
	return bases
}

// openIndex returns nil if no index of that content can be used.
func openIndex(contents []storage.Indexed, id storage.ContentID) *storage.Index {
	for _, content := range contents {
		if content.ID != id {
			continue
		}
		index, err := content.Open()
		if err != nil {
			continue
		}
		if index.ID() == id {
			return index
		}
		index.Close()
	}
	return nil
}

// A damagedBase keeps the place of one whose index cannot be read here.
type damagedBase struct{}

func (damagedBase) Find(reduce.Digest) (int64, bool)          { return 0, false }
func (damagedBase) Features() reduce.FeatureTable             { return nil }
func (damagedBase) Read(int64, []byte, []reduce.Digest) []int { return []int{0} }

func closeBases(bases []reduce.Base) {
	for _, base := range bases {
		if index, ok := base.(*storage.Index); ok {
			index.Close()
		}
	}
}
