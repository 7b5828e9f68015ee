package configfile

import (
	"fmt"
	"regexp"
)

// Version is that of the format of every TOML file.
const Version = 1

// CheckVersion refuses a file of another format.
func CheckVersion(version int) error {
	if version != Version {
		return fmt.Errorf("the file has version %d, and this release reads version %d", version, Version)
	}
	return nil
}

// Names become file names, and parts of URIs.
var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

// CheckName accepts a name for a peer, a base or a group.
func CheckName(name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("%q cannot be a name; use up to 63 letters, digits, dots, dashes and underscores, "+
			"starting with a letter or digit", name)
	}
	return nil
}
