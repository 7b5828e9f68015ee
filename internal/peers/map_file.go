package peers

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"handoff/internal/configfile"
	"handoff/internal/durable"
)

// A mapFile is maps/PEER.toml. It is not part of the peer's own file, since a peer that a CA vouches for
// has no such file.
type mapFile struct {
	Version   int               `toml:"version"`
	Paths     map[string]string `toml:"paths"`
	Networks  map[string]string `toml:"networks"`
	Addresses map[string]string `toml:"addresses"`
}

func (f *mapFile) entries() Map {
	return Map{Paths: f.Paths, Networks: f.Networks, Addresses: f.Addresses}
}

// Validate implements configfile.Document.
func (f *mapFile) Validate() error {
	checked, err := f.entries().Checked()
	f.Paths, f.Networks, f.Addresses = checked.Paths, checked.Networks, checked.Addresses
	return errors.Join(err, configfile.CheckVersion(f.Version))
}

func mapPath(dir, peer string) (string, error) {
	if host, isSigned := strings.CutPrefix(peer, signedPrefix); !isSigned || !isHost(host) {
		if err := configfile.CheckName(peer); err != nil {
			return "", err
		}
	}
	return filepath.Join(dir, "maps", peer+".toml"), nil
}

// LoadMap returns what a peer calls this host's paths, networks and addresses.
func LoadMap(dir, peer string) (Map, error) {
	path, err := mapPath(dir, peer)
	if err != nil {
		return Map{}, err
	}
	file := mapFile{Version: configfile.Version}
	err = configfile.ReadTOML(path, &file)
	if errors.Is(err, fs.ErrNotExist) {
		err = file.Validate()
	}
	return file.entries(), err
}

// LoadMaps returns every peer's map, by the peer's name.
func LoadMaps(dir string) (map[string]Map, error) {
	names, err := configfile.TOMLNames(filepath.Join(dir, "maps"))
	if err != nil {
		return nil, err
	}
	byPeer := map[string]Map{}
	for _, peer := range names {
		byPeer[peer], err = LoadMap(dir, peer)
		if err != nil {
			return nil, err
		}
	}
	return byPeer, nil
}

// SaveMap replaces a peer's map, even one whose file cannot be read.
func SaveMap(dir, peer string, m Map) error {
	path, err := mapPath(dir, peer)
	if err != nil {
		return err
	}
	if m.IsEmpty() {
		if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return durable.Remove(path)
	}
	file := mapFile{Version: configfile.Version, Paths: m.Paths, Networks: m.Networks, Addresses: m.Addresses}
	if err := file.Validate(); err != nil {
		return err
	}
	if len(file.Addresses) == 0 {
		file.Addresses = nil // That leaves the table out, so that an earlier release can read the rest.
	}
	content, err := toml.Marshal(file)
	if err != nil {
		return err
	}
	return durable.WriteFile(path, content, 0o600)
}
