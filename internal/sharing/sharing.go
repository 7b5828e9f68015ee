// Package sharing decides whether a disk at the destination is the very storage that the
// guest uses at the source. It writes nothing.
//
// The source gathers evidence, the destination judges it, and the source confirms the
// verdict. That last step is needed since the guest runs on: a block that differs between
// the hosts says something only if the guest has not changed it meanwhile.
package sharing

import (
	"context"
	"errors"
	"os"
	"slices"
)

// A Relation is what a disk at the destination is to the source's.
type Relation string

// The relations. A disk whose relation is unknown is never written.
const (
	Shared   Relation = "shared"
	Separate Relation = "separate"
	Unknown  Relation = "unknown"
)

// A Verdict is the destination's judgement.
type Verdict struct {
	Relation Relation `json:"relation"`
	// Differing has the offsets of the samples that the destination's disk lacks.
	Differing []int64 `json:"differing,omitempty"`
}

// Circumstances are what the destination knows apart from the evidence.
type Circumstances struct {
	// Declared means that an operator says that the disk is shared.
	Declared bool
	// ProbeMissing means that the source made a file beside its disk, which does not show here.
	ProbeMissing bool
	// WereSeparate means that an earlier handoff showed these very disks to be separate.
	WereSeparate bool
}

// Judge compares a disk with the source's evidence, which is nil from 0.1.0.
func Judge(source *Evidence, disk *os.File, known Circumstances) (Verdict, error) {
	own, err := describe(disk)
	if err != nil {
		return Verdict{}, err
	}
	if known.WereSeparate && !known.Declared {
		return Verdict{Relation: Separate}, nil
	}
	if source == nil {
		return Verdict{Relation: relateWithoutEvidence(own, known)}, nil
	}
	if source.rulesOut(own) {
		return Verdict{Relation: Separate}, nil
	}
	differing, err := source.differingIn(disk)
	return Verdict{relate(source, own, len(differing), known), differing}, err
}

func relateWithoutEvidence(own *Evidence, known Circumstances) Relation {
	switch {
	case known.Declared:
		return Shared
	case own.IsDevice:
		return Unknown
	}
	return Separate // 0.1.0 always makes a probe beside a file, and it did not show.
}

// rulesOut reports whether two disks cannot be one, whatever they hold.
func (e *Evidence) rulesOut(own *Evidence) bool {
	if e.IsDevice && own.IsDevice {
		return e.Size != own.Size
	}
	return own.IsLocal && (e.IsLocal || e.IsDevice)
}

func relate(source, own *Evidence, differing int, known Circumstances) Relation {
	matching := len(source.Samples) - differing
	namesDiffer := source.Name.Kind != "" && source.Name.Kind == own.Name.Kind && source.Name != own.Name
	switch {
	case differing > 0 && matching == 0:
		return Separate
	case known.Declared:
		return Shared
	case matching > 0 && source.Name.isWorldWide() && source.Name == own.Name:
		return Shared
	case differing > 0:
		return Separate
	case known.ProbeMissing && !own.IsDevice:
		return Separate
	// A gateway may give a LUN a second name, but a logical volume has only one.
	case namesDiffer && (matching == 0 || !own.Name.isWorldWide()):
		return Separate
	}
	return Unknown
}

// Reconsider reads on until it finds data in a disk that is about to be written. If the
// source's disk has none, that tells them apart.
func Reconsider(
	ctx context.Context, verdict Verdict, source *Evidence, disk *os.File,
) (_ Verdict, isBlank bool, err error) {
	sample, err := firstSample(ctx, disk)
	if err != nil || sample == nil {
		return verdict, err == nil, err
	}
	if verdict.Relation == Unknown && source != nil && source.IsBlank {
		verdict = Verdict{Separate, []int64{sample.Offset}}
	}
	return verdict, false, nil
}

// Confirm returns the relation that holds once the guest's own writes are allowed for. It
// is for the source, and the disk that the evidence was gathered from.
func (e *Evidence) Confirm(verdict Verdict, disk *os.File) (Relation, error) {
	if len(verdict.Differing) == 0 {
		return verdict.Relation, nil
	}
	if e.IsBlank {
		e = &Evidence{Samples: []Sample{{verdict.Differing[0], digestOf(make([]byte, blockSize))}}}
	}
	changed, err := e.differingIn(disk)
	if err != nil {
		return Unknown, err
	}
	for _, offset := range verdict.Differing {
		if !slices.ContainsFunc(e.Samples, func(s Sample) bool { return s.Offset == offset }) {
			return Unknown, errors.New("the peer compared a block that was not sampled")
		}
		if !slices.Contains(changed, offset) {
			return Separate, nil
		}
	}
	if verdict.Relation == Shared {
		return Shared, nil
	}
	return Unknown, nil
}
