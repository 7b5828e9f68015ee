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

// A History remembers which disks a handoff has shown to be separate. A copy that has just
// been made is like its original, so their content could not show that again. It is the path of
// a state directory.
type History string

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

func (h History) path(key string) string {
	return filepath.Join(string(h), "separate", fmt.Sprintf("%x.json", sha256.Sum256([]byte(key))))
}

func (h History) othersOf(key string) []string {
	if key == "" {
		return nil
	}
	record, _ := durable.Load[separation](h.path(key)) // Without it, nothing is known.
	return record.Others
}

// Record notes that a disk of this host's is separate from another host's.
func (h History) Record(own, other Identity) error {
	ownAttachment, ownName := own.keys()
	otherAttachment, otherName := other.keys()
	if err := h.add(ownAttachment, otherAttachment); err != nil {
		return err
	}
	return h.add(ownName, otherName)
}

func (h History) add(own, other string) error {
	others := h.othersOf(own)
	if own == "" || other == "" || own == other || slices.Contains(others, other) {
		return nil
	}
	others = append(others, other)
	return durable.Save(h.path(own), separation{others[max(0, len(others)-maxRemembered):]})
}

// SeparateFrom lists what a disk of this host's is known to be separate from.
func (h History) SeparateFrom(own Identity) []string {
	attachment, name := own.keys()
	return slices.Concat(h.othersOf(attachment), h.othersOf(name))
}

// KnowsSeparate reports whether either host remembers that a disk here is not the source's.
func (h History) KnowsSeparate(own Identity, source *Evidence) bool {
	return source != nil && (own.isAmong(source.SeparateFrom) || source.Identity.isAmong(h.SeparateFrom(own)))
}

func (i Identity) isAmong(keys []string) bool {
	attachment, name := i.keys()
	return slices.ContainsFunc(keys, func(key string) bool { return key != "" && (key == attachment || key == name) })
}
