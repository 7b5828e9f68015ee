package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
)

// A Doubt is about a value that loads, but names something which is not there or cannot work.
// Load refuses none of these, since a directory may be mounted later, and earlier releases took them.
type Doubt struct {
	// Found names the file, the key and the line.
	Found string
	// IsGrave is false where handoffs may work all the same.
	IsGrave bool
}

// Doubts looks at what a configuration directory's settings and peers name.
func (c *Config) Doubts(dir string) []Doubt {
	d := &doubts{path: filepath.Join(dir, settingsFile)}
	d.checkDirectories("disk_directories", c.DiskDirectories, true)
	d.checkDirectories("shared_directories", c.SharedDirectories, true)
	d.checkDirectories("image_directories", c.ImageDirectories, false)
	// With a CA, Load has read these. Without one, nothing does.
	d.checkFile("certificate", c.Certificate)
	d.checkFile("private_key", c.PrivateKey)
	d.checkFile("client_certificate", c.ClientCertificate)
	d.checkFile("client_private_key", c.ClientPrivateKey)
	if c.Listen == "" {
		d.add("listen", errors.New("it is empty, so the daemon takes a port that no peer knows"), true)
	}
	d.checkAddress("listen", c.Listen)
	d.checkAddress("metrics_listen", c.MetricsListen)
	d.checkAddress("tls_front", c.TLSFront)
	d.checkAddress("libvirt_address", c.LibvirtAddress)
	for _, peer := range c.Peers {
		d.path = peerFile(dir, peer.Name)
		d.add("address", checkPeerHost(peer.host()), true)
		d.add("fingerprint", checkNotOwn(dir, peer.Fingerprint), true)
	}
	return d.found
}

type doubts struct {
	// path is the file that is being looked at.
	path  string
	found []Doubt
}

// add passes over a key that is left at its default, as nobody has made a mistake there.
func (d *doubts) add(key string, err error, isGrave bool) {
	if err != nil && lineOf(d.path, key) > 0 {
		d.found = append(d.found, Doubt{Found: (&wrongSetting{key, err}).locate(d.path).Error(), IsGrave: isGrave})
	}
}

func (d *doubts) checkDirectories(key string, dirs []string, isGrave bool) {
	for _, dir := range dirs {
		err := checkKind(dir, true)
		isAbsent := errors.Is(err, errAbsent)
		if isAbsent && strings.HasPrefix(dir, novaInstances) {
			continue // It is copied from the default, and most hosts lack it.
		}
		// udev removes a directory with the last device in it.
		d.add(key, err, isGrave && (!isAbsent || !strings.HasPrefix(dir, "/dev/")))
	}
}

func (d *doubts) checkFile(key, path string) { d.add(key, checkKind(path, false), false) }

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

func (d *doubts) checkAddress(key, address string) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return // It is not set.
	}
	if _, err := net.LookupPort("tcp", port); err != nil || port == "" {
		d.add(key, fmt.Errorf("%q is not a port", port), true)
	}
	if host != "" {
		d.add(key, checkHost(host), true)
	}
}
