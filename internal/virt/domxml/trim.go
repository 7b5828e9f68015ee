package domxml

import (
	"encoding/xml"
	"fmt"

	"libvirt.org/go/libvirtxml"
)

// TrimNamespace is that of a TrimNote's element. It ends in the version of the format.
const TrimNamespace = "urn:handoff:trim:1"

// A TrimNote is how a guest's balloon was before a trim. It is in the metadata of the running domain, which libvirt
// saves and migrates along with the balloon, and forgets at a shutdown.
type TrimNote struct {
	// Memory is the bytes that the balloon left the guest.
	Memory int64 `xml:"memory,attr"`
	// StatsPeriod is in seconds, or 0 if it was not polled.
	StatsPeriod int32 `xml:"statsPeriod,attr"`
}

// XML has no namespace, since libvirt adds that.
func (n TrimNote) XML() string {
	return fmt.Sprintf("<trim memory='%d' statsPeriod='%d'/>", n.Memory, n.StatsPeriod)
}

// parseTrimNote returns nil if there is none, or none that Handoff could have written.
func parseTrimNote(metadata *libvirtxml.DomainMetadata) *TrimNote {
	var elements struct {
		Note *TrimNote `xml:"urn:handoff:trim:1 trim"`
	}
	if metadata == nil || xml.Unmarshal(wholeMetadata(metadata), &elements) != nil {
		return nil
	}
	if note := elements.Note; note != nil && note.Memory > 0 && note.StatsPeriod >= 0 {
		return note
	}
	return nil
}
