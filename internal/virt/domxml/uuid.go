package domxml

import (
	"encoding/hex"
	"fmt"
	"strings"
)

// A UUID is that of a domain or a secret.
type UUID [16]byte

// ParseUUID takes 32 hex digits, with or without dashes.
func ParseUUID(text string) (id UUID, err error) {
	raw, err := hex.DecodeString(strings.ReplaceAll(text, "-", ""))
	if err != nil || len(raw) != len(id) {
		return id, fmt.Errorf("%q is not a UUID", text)
	}
	return UUID(raw), nil
}

// String returns the usual spelling.
func (id UUID) String() string {
	return fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
}

// IsUUID reports whether text is a UUID in its usual spelling, and so safe as a file name.
func IsUUID(text string) bool {
	id, err := ParseUUID(text)
	return err == nil && id.String() == text
}
