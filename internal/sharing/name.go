package sharing

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// A Name is what a block device calls itself, in one spelling however it is attached.
type Name struct {
	Kind  string `json:"kind"`
	Value string `json:"value"`
}

// A clone of a host has the same LVM names, so those can only tell volumes apart.
func (n Name) isWorldWide() bool { return n.Kind != "" && n.Kind != "lvm" }

// Linux prints a name with one of these prefixes, which differ with multipath.
var kinds = map[string]string{
	"naa.": "naa", "mpath-3": "naa",
	"eui.": "eui", "mpath-2": "eui", "mpath-eui.": "eui",
	"uuid.": "uuid", "mpath-uuid.": "uuid",
	"t10.": "t10", "mpath-1": "t10",
	"LVM-": "lvm",
}

// Names with these prefixes are the same on many hosts. tgt makes its names of the target's and the LUN's
// numbers, and emulated disks have serial numbers by their slot.
var commonPrefixes = []string{"60000000000000000e", "IET_", "ATA_", "QEMU_"}

func parseName(text string) Name {
	for prefix, kind := range kinds {
		value, found := strings.CutPrefix(text, prefix)
		// Multipath writes one underscore for each run of blanks in a vendor's name for a LUN.
		value = strings.Join(strings.Fields(strings.ReplaceAll(value, `\0`, " ")), "_")
		hasPrefix := func(common string) bool { return strings.HasPrefix(value, common) }
		isCommon := slices.ContainsFunc(commonPrefixes, hasPrefix)
		if found && strings.Trim(value, "0-") != "" && !isCommon {
			return Name{kind, value}
		}
	}
	return Name{}
}

// printedName returns a device's name as Linux prints it, or "" if it has none that counts.
func printedName(device uint64) string {
	for _, file := range []string{"dm/uuid", "device/wwid", "wwid"} {
		content, _ := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/%s", unix.Major(device), unix.Minor(device), file))
		text := strings.TrimSpace(string(content))
		if parseName(text) != (Name{}) {
			return text
		}
	}
	return ""
}

// WorldWideName returns the name that the storage itself gives a device, or "".
func WorldWideName(device uint64) string {
	if text := printedName(device); parseName(text).isWorldWide() {
		return text
	}
	return ""
}
