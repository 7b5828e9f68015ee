package pipeline

import (
	"fmt"
	"slices"

	"handoff/internal/control"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

const (
	mostSamples = 4096
	// Under so many bytes on the link, nothing is worth an operator's time.
	leastAdvised = 1 << 20
	// A step must save this share of them.
	worthAStep = 0.1
)

// A newBlockSample is an even sample of the blocks that were sent whole.
type newBlockSample struct {
	blocks []sampledBlock
	// A block is in it if so many low bits of its short hash are zeroes.
	halvings int
}

type sampledBlock struct {
	digest     reduce.Digest
	isInMemory bool
}

func (s *newBlockSample) skips(b sampledBlock) bool { return b.digest.Tag()%(1<<s.halvings) != 0 }

func (s *newBlockSample) add(space reduce.Space, digest reduce.Digest) {
	b := sampledBlock{digest, space == protocol.MemorySpace}
	if s.skips(b) {
		return
	}
	s.blocks = append(s.blocks, b)
	if len(s.blocks) > mostSamples && s.halvings < 31 {
		s.halvings++
		s.blocks = slices.DeleteFunc(s.blocks, s.skips)
	}
}

func (s *newBlockSample) shareWhere(holds func(sampledBlock) bool) float64 {
	count := 0
	for _, b := range s.blocks {
		if holds(b) {
			count++
		}
	}
	return float64(count) / float64(max(len(s.blocks), 1))
}

// A Case is a handoff, or an estimate of one, that is to be advised on.
type Case struct {
	Domain string
	Stats  reduce.Stats
	// Bytes is what it takes on the link.
	Bytes int64
	// Freed is the share of its new blocks that may be memory which the guest no longer uses.
	Freed float64
}

// Advise returns the step that would save most, or nil if the peer had much of the guest and no setting
// would help. Call it once nobody writes any more.
func (s *Sender) Advise(c Case) *control.Advice {
	if c.Bytes < leastAdvised || len(s.sample.blocks) == 0 {
		return nil
	}
	memory := s.sample.shareWhere(func(b sampledBlock) bool { return b.isInMemory })
	best := step{
		words: "set freePageReporting='on' on the guest's memballoon, so that the memory it has freed is not sent",
		share: min(c.Freed, memory), isUpperBound: true,
	}
	if wasLittleFound(c.Stats) {
		if other := s.stepToFindMore(c, memory); other.share > best.share {
			best = other
		}
	}
	if best.share < worthAStep {
		return nil
	}
	saved := int64(best.share * float64(c.Bytes))
	return &control.Advice{Step: best.words, Bytes: saved, IsUpperBound: best.isUpperBound}
}

// A step saves a share of the bytes.
type step struct {
	words        string
	share        float64
	isUpperBound bool
}

func wasLittleFound(stats reduce.Stats) bool {
	found := stats.Base
	for _, bytes := range stats.Found {
		found += bytes
	}
	return found < stats.Total().Bytes/2
}

func (s *Sender) stepToFindMore(c Case, memory float64) step {
	if push := s.bestBaseToPush(); push.share >= worthAStep {
		return push
	}
	return stepWithNoBaseToPush(c, s.peer, memory)
}

func stepWithNoBaseToPush(c Case, peer string, memory float64) step {
	if memory < 0.5 && !didABaseServe(c.Stats) {
		const words = "at %s, run `handoff base add` on the image that the guest was installed from, or one like it"
		return step{fmt.Sprintf(words, peer), 1 - memory, true}
	}
	return step{fmt.Sprintf("send the guest ahead, with `handoff warm %s %s`", c.Domain, peer), 1, true}
}

// didABaseServe reports whether the peer already has an image like the guest's.
func didABaseServe(stats reduce.Stats) bool {
	fromBases := stats.Base + stats.Found[reduce.InBase]
	return float64(fromBases) > worthAStep*float64(stats.Total().Bytes)
}

// bestBaseToPush looks for the sample in the named bases that were not in common.
func (s *Sender) bestBaseToPush() (best step) {
	bases, _ := s.catalog.Bases() // A base that cannot be read cannot be pushed.
	for _, base := range bases {
		contents := []storage.Indexed{base.Disk}
		if base.Memory != nil {
			contents = append(contents, *base.Memory)
		}
		var ids []storage.ContentID
		for _, content := range contents {
			if !slices.Contains(s.agreed, content.ID) {
				ids = append(ids, content.ID)
			}
		}
		indexes := openBases(s.catalog, ids)
		share := s.sample.shareWhere(func(b sampledBlock) bool { return storage.InBases(indexes, b.digest) })
		closeBases(indexes)
		if share > best.share {
			best.words = fmt.Sprintf("give the peer a base, with `handoff base push %s %s`", base.Name, s.peer)
			best.share = share
		}
	}
	return best
}
