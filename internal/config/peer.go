package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"github.com/pelletier/go-toml/v2"

	"handoff/internal/durable"
	"handoff/internal/link"
	"handoff/internal/sitemap"
)

// A Peer is a host that guests may go to and come from. Its file is peers/NAME.toml.
type Peer struct {
	Version     int              `toml:"version"     json:"-"`
	Name        string           `toml:"-"           json:"name"`
	Address     string           `toml:"address"     json:"address"`
	Fingerprint link.Fingerprint `toml:"fingerprint" json:"fingerprint"`

	// formerKeys are joined by spaces, so that peers can be compared.
	formerKeys string
}

// Names become file names, and parts of URIs.
var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

// CheckName accepts a name for a peer or a base.
func CheckName(name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("%q cannot be a name; use up to 63 letters, digits, dots, dashes and underscores, "+
			"starting with a letter or digit", name)
	}
	return nil
}

func (p *Peer) validate() error {
	if err := checkVersion(p.Version); err != nil {
		return err
	}
	if p.Address == "" {
		return &missingError{"address", "the peer's HOST or HOST:PORT"}
	}
	address, err := withPort(p.Address)
	if err != nil {
		return err
	}
	if p.Fingerprint == (link.Fingerprint{}) {
		return &missingError{"fingerprint", "the one that `handoff id` prints on the peer"}
	}
	p.Address = address
	return nil
}

func peerFile(dir, name string) string { return filepath.Join(dir, "peers", name+".toml") }

// PeerSocket is where the daemon stands in for a peer's libvirtd.
func PeerSocket(name string) string { return filepath.Join(RunDir, "peers", name+".sock") }

// LoadPeers returns the peers in order of name.
func LoadPeers(dir string) ([]Peer, error) {
	names, err := tomlNames(filepath.Join(dir, "peers"))
	if err != nil {
		return nil, err
	}
	peers := []Peer{}
	for _, name := range names {
		peer, err := LoadPeer(dir, name)
		if err != nil {
			return nil, err
		}
		peers = append(peers, peer)
	}
	return peers, nil
}

// LoadPeer returns one peer.
func LoadPeer(dir, name string) (Peer, error) {
	peer := Peer{Version: formatVersion, Name: name}
	if err := CheckName(name); err != nil {
		return peer, err
	}
	err := readTOML(peerFile(dir, name), &peer)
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

// CheckPeer returns a peer as it would be stored, or says what is wrong with it. It is stricter than
// LoadPeer, which must take all that an earlier release has stored.
func CheckPeer(dir string, peer Peer) (Peer, error) {
	peer.Version = formatVersion
	if err := cmp.Or(CheckName(peer.Name), peer.validate()); err != nil {
		return peer, err
	}
	return peer, cmp.Or(checkPeerHost(peer.host()), checkNotOwn(dir, peer.Fingerprint))
}

// AddPeer stores a peer. Adding the same one again changes nothing.
func AddPeer(dir string, peer Peer) error {
	peer, err := CheckPeer(dir, peer)
	if err != nil {
		return err
	}
	old, err := LoadPeer(dir, peer.Name)
	if err == nil && (old.Address != peer.Address || old.Fingerprint != peer.Fingerprint) {
		return fmt.Errorf("peer %s exists with another address or key; change either with `handoff peer set %[1]s`", peer.Name)
	}
	if errors.Is(CheckPeerExists(dir, peer.Name), errUnknownPeer) {
		// Release 0.2.0 leaves these behind when it removes a peer.
		if err := durable.Remove(formerKeysFile(dir, peer.Name)); err != nil {
			return err
		}
	}
	return savePeer(dir, peer)
}

// SetPeer changes the address or the key of a peer. It keeps its map, and the records that name it stay its own.
func SetPeer(dir string, peer Peer) error {
	peer, err := CheckPeer(dir, peer)
	if err != nil {
		return err
	}
	old, err := LoadPeer(dir, peer.Name)
	if err != nil {
		return err
	}
	if old.Fingerprint != peer.Fingerprint {
		if err := noteFormerKey(dir, old); err != nil {
			return err
		}
	}
	return savePeer(dir, peer)
}

func savePeer(dir string, peer Peer) error {
	content, err := toml.Marshal(peer)
	if err != nil {
		return err
	}
	return durable.WriteFile(peerFile(dir, peer.Name), content, 0o600)
}

// CheckPeerExists passes a peer whose file cannot be read, too.
func CheckPeerExists(dir, name string) error {
	if err := CheckName(name); err != nil {
		return err
	}
	if _, err := os.Lstat(peerFile(dir, name)); errors.Is(err, fs.ErrNotExist) {
		return unknownPeer(name)
	}
	return nil
}

// RemovePeer forgets a peer and its map, even one whose file cannot be read.
func RemovePeer(dir, name string) error {
	if err := CheckPeerExists(dir, name); err != nil {
		return err
	}
	if err := SaveMap(dir, name, sitemap.Map{}); err != nil {
		return err
	}
	if err := durable.Remove(peerFile(dir, name)); err != nil {
		return err
	}
	return durable.Remove(formerKeysFile(dir, name))
}
