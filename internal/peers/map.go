package peers

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// A Map translates one host's paths, networks and addresses to another's. No two names have the same
// translation, so it can be reversed.
type Map struct {
	// Paths has files, and directories with all beneath them.
	Paths map[string]string `toml:"paths" json:"paths"`
	// Networks has libvirt's networks, bridges, and the interfaces beneath macvtap.
	Networks map[string]string `toml:"networks" json:"networks"`
	// Addresses has those on which a guest's display, or another of its devices, listens.
	Addresses map[string]string `toml:"addresses" json:"addresses,omitempty"`
}

// IsEmpty reports whether the map has no entry.
func (m Map) IsEmpty() bool { return len(m.Paths)+len(m.Networks)+len(m.Addresses) == 0 }

// Checked returns the map with each name in its plain spelling, or says what is wrong with it.
func (m Map) Checked() (checked Map, err error) {
	checked.Paths, err = checkEntries(m.Paths, PlainPath)
	if err != nil {
		return Map{}, err
	}
	checked.Networks, err = checkEntries(m.Networks, PlainNetwork)
	if err != nil {
		return Map{}, err
	}
	checked.Addresses, err = checkEntries(m.Addresses, PlainAddress)
	return checked, err
}

func checkEntries(entries map[string]string, plain func(string) (string, error)) (map[string]string, error) {
	checked, origins := map[string]string{}, map[string]string{}
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		from, err := plain(key)
		if err != nil {
			return nil, err
		}
		to, err := plain(entries[key])
		if err != nil {
			return nil, err
		}
		if _, isRepeated := checked[from]; isRepeated {
			return nil, fmt.Errorf("%s is mapped twice", from)
		}
		if other, isTaken := origins[to]; isTaken {
			return nil, fmt.Errorf("%s and %s would both become %s, so a guest could not find its way back",
				other, from, to)
		}
		checked[from] = to
		origins[to] = from
	}
	return checked, nil
}

// PlainPath returns a path as a map holds it.
func PlainPath(text string) (string, error) {
	path := filepath.Clean(strings.TrimSpace(text))
	if !filepath.IsAbs(path) || path == "/" || strings.ContainsFunc(path, unicode.IsControl) {
		return "", fmt.Errorf("%q cannot be mapped; give an absolute path, below /", text)
	}
	return path, nil
}

// PlainNetwork returns a network's name as a map holds it.
func PlainNetwork(text string) (string, error) {
	name := strings.TrimSpace(text)
	if name == "" || strings.Contains(name, "/") || strings.ContainsFunc(name, unicode.IsControl) {
		return "", fmt.Errorf("%q is not the name of a network or a bridge", text)
	}
	return name, nil
}

// A host's name has a letter in its last label, or it would be a mistyped address.
var hostName = regexp.MustCompile(`^([a-z0-9-]+\.)*[a-z][a-z0-9-]*$`)

// PlainAddress returns an IP address, or a host's name, as a map holds it.
func PlainAddress(text string) (string, error) {
	plain := strings.ToLower(strings.TrimSpace(text))
	if address, err := netip.ParseAddr(strings.Trim(plain, "[]")); err == nil {
		return address.String(), nil
	}
	if !hostName.MatchString(plain) {
		return "", fmt.Errorf("%q is neither an IP address nor a host's name", text)
	}
	return plain, nil
}

// Address translates an address. One without an entry stays as it is.
func (m Map) Address(address string) string {
	plain, _ := PlainAddress(address) // Text that is not an address matches no entry.
	return cmp.Or(m.Addresses[plain], address)
}

// Path follows the longest entry that a path is at or beneath. Without one, the path stays as it is.
func (m Map) Path(path string) string {
	if !filepath.IsAbs(path) {
		return path
	}
	plain := filepath.Clean(path)
	for above := plain; above != "/"; above = filepath.Dir(above) {
		if to, isMapped := m.Paths[above]; isMapped {
			return to + plain[len(above):]
		}
	}
	return path
}

// Reversed returns the map for the way back.
func (m Map) Reversed() Map {
	return Map{Paths: reversed(m.Paths), Networks: reversed(m.Networks), Addresses: reversed(m.Addresses)}
}

func reversed(entries map[string]string) map[string]string {
	back := map[string]string{}
	for from, to := range entries {
		back[to] = from
	}
	return back
}

// Over returns the entries of both maps. Where they have the same name, m wins.
func (m Map) Over(other Map) Map {
	both := Map{Paths: map[string]string{}, Networks: map[string]string{}, Addresses: map[string]string{}}
	for _, each := range []Map{other, m} {
		maps.Copy(both.Paths, each.Paths)
		maps.Copy(both.Networks, each.Networks)
		maps.Copy(both.Addresses, each.Addresses)
	}
	return both
}
