package peers

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"handoff/internal/bandwidth"
	"handoff/internal/configfile"
	"handoff/internal/durable"
	"handoff/internal/link"
)

// A Peer is a host that guests may go to and come from. Its file is peers/NAME.toml.
type Peer struct {
	Version int    `toml:"version" json:"-"`
	Name    string `toml:"-"       json:"name"`
	// Address is one or more, with commas between them, or NoAddress.
	Address     string           `toml:"address"     json:"address"`
	Fingerprint link.Fingerprint `toml:"fingerprint" json:"fingerprint"`
	// Bandwidth is the text of a bandwidth.Schedule, or "" for no limit.
	Bandwidth string `toml:"bandwidth,omitempty" json:"bandwidth,omitempty"`

	// formerKeys are joined by spaces, so that peers can be compared.
	formerKeys string
}

// Validate implements configfile.Document.
func (p *Peer) Validate() error {
	if err := configfile.CheckVersion(p.Version); err != nil {
		return err
	}
	p.Bandwidth = strings.TrimSpace(p.Bandwidth)
	if _, err := p.Schedule(); err != nil {
		return err
	}
	if p.Address == "" {
		return &configfile.MissingError{Key: "address", Wanted: "the peer's HOST or HOST:PORT"}
	}
	address, err := withPorts(p.Address)
	if err != nil {
		return err
	}
	if p.Fingerprint == (link.Fingerprint{}) {
		return &configfile.MissingError{Key: "fingerprint", Wanted: "the one that `handoff id` prints on the peer"}
	}
	p.Address = address
	return nil
}

// Schedule returns the limit on what is sent to this peer.
func (p Peer) Schedule() (schedule bandwidth.Schedule, err error) {
	err = schedule.UnmarshalText([]byte(cmp.Or(p.Bandwidth, "unlimited")))
	return schedule, err
}

// A listing is a peer as `handoff peer list --json` prints it.
type listing struct {
	Name string `json:"name"`
	// Address is one HOST:PORT at most, as programs expect.
	Address     string           `json:"address"`
	Addresses   []string         `json:"addresses"`
	Fingerprint link.Fingerprint `json:"fingerprint"`
	Bandwidth   string           `json:"bandwidth,omitempty"`
}

// MarshalJSON implements json.Marshaler.
func (p Peer) MarshalJSON() ([]byte, error) {
	return json.Marshal(listing{p.Name, p.firstAddress(), p.Addresses(), p.Fingerprint, p.Bandwidth})
}

// File returns the path of a peer's file in a configuration directory.
func File(dir, name string) string { return filepath.Join(dir, "peers", name+".toml") }

// List returns the peers in order of name.
func List(dir string) ([]Peer, error) {
	names, err := configfile.TOMLNames(filepath.Join(dir, "peers"))
	if err != nil {
		return nil, err
	}
	peers := []Peer{}
	for _, name := range names {
		peer, err := Load(dir, name)
		if err != nil {
			return nil, err
		}
		peers = append(peers, peer)
	}
	return peers, nil
}

// Load returns one peer.
func Load(dir, name string) (Peer, error) {
	peer := Peer{Version: configfile.Version, Name: name}
	if err := configfile.CheckName(name); err != nil {
		return peer, err
	}
	err := configfile.ReadTOML(File(dir, name), &peer)
	if errors.Is(err, fs.ErrNotExist) {
		return peer, unknownPeer(name)
	} else if err != nil {
		return peer, err
	}
	peer.formerKeys, err = loadFormerKeys(dir, name)
	return peer, err
}

var errUnknownPeer = errors.New("unknown peer")

func unknownPeer(name string) error {
	return fmt.Errorf("%w %q; add it with `handoff peer add`, or see `handoff peer list`", errUnknownPeer, name)
}

// checkNew returns a peer as it would be stored, or says what is wrong with it. It is stricter than
// Load, which must take all that an earlier release has stored.
func checkNew(dir string, peer Peer) (Peer, error) {
	peer.Version = configfile.Version
	if err := cmp.Or(configfile.CheckName(peer.Name), peer.Validate()); err != nil {
		return peer, err
	}
	return peer, cmp.Or(peer.CheckAddress(), peer.CheckKey(dir))
}

// Add stores a peer. Adding the same one again changes nothing.
func Add(dir string, peer Peer) error {
	peer, err := checkNew(dir, peer)
	if err != nil {
		return err
	}
	old, err := Load(dir, peer.Name)
	if err == nil && (old.Address != peer.Address || old.Fingerprint != peer.Fingerprint) {
		return fmt.Errorf("peer %s exists with another address or key; "+
			"change either with `handoff peer set %[1]s`", peer.Name)
	}
	peer.Bandwidth = cmp.Or(peer.Bandwidth, old.Bandwidth)
	if errors.Is(CheckExists(dir, peer.Name), errUnknownPeer) {
		// Release 0.2.0 leaves these behind when it removes a peer.
		if err := durable.Remove(formerKeysFile(dir, peer.Name)); err != nil {
			return err
		}
	}
	return save(dir, peer)
}

// Update changes the address, the key or the bandwidth of a peer. It keeps its map, and stored records still mean it.
func Update(dir string, peer Peer) error {
	peer, err := checkNew(dir, peer)
	if err != nil {
		return err
	}
	old, err := Load(dir, peer.Name)
	if err != nil {
		return err
	}
	if old.Fingerprint != peer.Fingerprint {
		if err := saveFormerKey(dir, old); err != nil {
			return err
		}
	}
	return save(dir, peer)
}

func save(dir string, peer Peer) error {
	content, err := toml.Marshal(peer)
	if err != nil {
		return err
	}
	return durable.WriteFile(File(dir, peer.Name), content, 0o600)
}

// CheckExists fails if there is no such peer. One whose file cannot be read does exist.
func CheckExists(dir, name string) error {
	if err := configfile.CheckName(name); err != nil {
		return err
	}
	if _, err := os.Lstat(File(dir, name)); errors.Is(err, fs.ErrNotExist) {
		return unknownPeer(name)
	}
	return nil
}

// Remove forgets a peer and its map, even one whose file cannot be read.
func Remove(dir, name string) error {
	if err := CheckExists(dir, name); err != nil {
		return err
	}
	if err := SaveMap(dir, name, Map{}); err != nil {
		return err
	}
	if err := durable.Remove(File(dir, name)); err != nil {
		return err
	}
	return durable.Remove(formerKeysFile(dir, name))
}
