package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"

	"handoff/internal/configfile"
	"handoff/internal/peers"
)

// A Warning is about a value that loads, but names something which is not there or cannot work.
// Load refuses none of these, since a directory may be mounted later, and earlier releases took them.
type Warning struct {
	// Text names the file, the key and the line.
	Text string
	// IsSerious is false where handoffs may work all the same.
	IsSerious bool
}

// Warnings checks the files, directories and addresses that the settings and peers name.
func (c *Config) Warnings(dir string) []Warning {
	w := &warnings{path: filepath.Join(dir, settingsFile)}
	w.checkDirectories("disk_directories", c.DiskDirectories, true)
	w.checkDirectories("shared_directories", c.SharedDirectories, true)
	w.checkDirectories("image_directories", c.ImageDirectories, false)
	// With a CA, Load has already read these files. Without one, nothing else checks them.
	w.checkFile("certificate", c.Certificate)
	w.checkFile("private_key", c.PrivateKey)
	w.checkFile("client_certificate", c.ClientCertificate)
	w.checkFile("client_private_key", c.ClientPrivateKey)
	if c.Listen == "" {
		w.add("listen", errors.New("it is empty, so the daemon takes a port that no peer knows"), true)
	}
	w.checkAddress("listen", c.Listen)
	w.checkAddress("metrics_listen", c.MetricsListen)
	w.checkAddress("tls_front", c.TLSFront)
	w.checkAddress("libvirt_address", c.LibvirtAddress)
	for _, peer := range c.Peers {
		w.path = peers.File(dir, peer.Name)
		w.add("address", peer.CheckAddress(), true)
		w.add("fingerprint", peer.CheckKey(dir), true)
	}
	return w.found
}

type warnings struct {
	// path is the file that is being looked at.
	path  string
	found []Warning
}

// add passes over a key that is left at its default, as nobody has made a mistake there.
func (w *warnings) add(key string, err error, isGrave bool) {
	if err != nil && configfile.LineOf(w.path, key) > 0 {
		wrong := configfile.KeyError{Key: key, Err: err}
		w.found = append(w.found, Warning{Text: wrong.Locate(w.path).Error(), IsSerious: isGrave})
	}
}

func (w *warnings) checkDirectories(key string, dirs []string, isGrave bool) {
	for _, dir := range dirs {
		err := checkKind(dir, true)
		isAbsent := errors.Is(err, errAbsent)
		if isAbsent && strings.HasPrefix(dir, novaInstances) {
			continue // Operators copy Nova's directory from the default, and most hosts lack it.
		}
		// udev removes a directory with the last device in it.
		w.add(key, err, isGrave && (!isAbsent || !strings.HasPrefix(dir, "/dev/")))
	}
}

func (w *warnings) checkFile(key, path string) { w.add(key, checkKind(path, false), false) }

var errAbsent = errors.New("does not exist")

func checkKind(path string, wantsDirectory bool) error {
	stat, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%q %w", path, errAbsent)
	case err != nil:
		return err
	case wantsDirectory && !stat.IsDir():
		return fmt.Errorf("%q is not a directory", path)
	case !wantsDirectory && stat.IsDir():
		return fmt.Errorf("%q is a directory", path)
	}
	return nil
}

func (w *warnings) checkAddress(key, address string) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return // It is not set.
	}
	if _, err := net.LookupPort("tcp", port); err != nil || port == "" {
		w.add(key, fmt.Errorf("%q is not a port", port), true)
	}
	if host != "" {
		w.add(key, peers.CheckHost(host), true)
	}
}
