package sharing

import (
	"crypto/sha256"
	"fmt"
	"path/filepath"
	"slices"

	"handoff/internal/durable"
)

// An Identity tells one device or network disk from all others, for as long as it lasts.
type Identity struct {
	// Attachment ends with a reboot at the latest.
	Attachment string `json:"attachment,omitempty"`
	// Name outlasts that, but a clone may have the same.
	Name Name `json:"name,omitzero"`
}

// Separations remembers which disks a handoff has shown to be separate. A copy that has just
// been made has the same content as its original, so comparing them could not show that again.
// Its value is the path of a state directory.
type Separations string

const maxRemembered = 16

// A separation says that one of this host's disks, and another host's, are not the same storage.
type separation struct {
	Others []string `json:"others"`
}

func (separation) FormatVersion() int { return 1 }

func (i Identity) keys() (attachment, name string) {
	if i.Name != (Name{}) {
		name = i.Name.Kind + " " + i.Name.Value
	}
	return i.Attachment, name
}

func (s Separations) path(key string) string {
	return filepath.Join(string(s), "separate", fmt.Sprintf("%x.json", sha256.Sum256([]byte(key))))
}

func (s Separations) othersOf(key string) []string {
	if key == "" {
		return nil
	}
	record, _ := durable.Load[separation](s.path(key)) // Without a record, no other disk is known to be separate.
	return record.Others
}

// Record notes that a disk of this host's is separate from another host's.
func (s Separations) Record(own, other Identity) error {
	ownAttachment, ownName := own.keys()
	otherAttachment, otherName := other.keys()
	if err := s.add(ownAttachment, otherAttachment); err != nil {
		return err
	}
	return s.add(ownName, otherName)
}

func (s Separations) add(own, other string) error {
	others := s.othersOf(own)
	if own == "" || other == "" || own == other || slices.Contains(others, other) {
		return nil
	}
	others = append(others, other)
	return durable.Save(s.path(own), separation{others[max(0, len(others)-maxRemembered):]})
}

// SeparateFrom lists what a disk of this host's is known to be separate from.
func (s Separations) SeparateFrom(own Identity) []string {
	attachment, name := own.keys()
	return slices.Concat(s.othersOf(attachment), s.othersOf(name))
}

// KnowsSeparate reports whether either host remembers that a disk here is not the source's.
func (s Separations) KnowsSeparate(own Identity, source *Evidence) bool {
	return source != nil && (own.isAmong(source.SeparateFrom) || source.Identity.isAmong(s.SeparateFrom(own)))
}

func (i Identity) isAmong(keys []string) bool {
	attachment, name := i.keys()
	return slices.ContainsFunc(keys, func(key string) bool { return key != "" && (key == attachment || key == name) })
}
