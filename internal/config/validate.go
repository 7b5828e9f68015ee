package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"handoff/internal/configfile"
)

// Validate implements configfile.Document. It judges each key by itself, so that an error can be traced to
// one line. What one key needs of another comes last.
func (s *Settings) Validate() error {
	s.trim()
	s.Cores = cmp.Or(s.Cores, runtime.GOMAXPROCS(0))
	return cmp.Or(
		configfile.CheckVersion(s.Version),
		checkEach(checkAbsolute, slices.Concat(s.DiskDirectories, s.SharedDirectories, s.ImageDirectories)),
		checkEach(checkVolume, s.SharedVolumes),
		checkEach(checkHostAndPort, []string{s.Listen, s.MetricsListen, s.TLSFront, s.LibvirtAddress}),
		s.checkAmounts(),
		s.stock().Validate(),
		s.checkNeedsCA(),
	)
}

func (s *Settings) trim() {
	for _, text := range []*string{
		&s.Listen, &s.MetricsListen, &s.TLSFront, &s.LibvirtAddress, &s.CA, &s.CRL, &s.Certificate,
		&s.PrivateKey, &s.ClientCertificate, &s.ClientPrivateKey, &s.StockURI,
	} {
		*text = strings.TrimSpace(*text)
	}
	for _, list := range [][]string{
		s.DiskDirectories, s.SharedDirectories, s.SharedVolumes, s.ImageDirectories, s.CANames, s.StockPeers,
	} {
		for i := range list {
			list[i] = strings.TrimSpace(list[i])
		}
	}
}

func checkEach(check func(string) error, values []string) error {
	for _, value := range values {
		if err := check(value); err != nil {
			return err
		}
	}
	return nil
}

func checkAbsolute(dir string) error {
	if !filepath.IsAbs(dir) {
		return fmt.Errorf("directory %q must be an absolute path", dir)
	}
	return nil
}

func checkVolume(volume string) error {
	if !strings.Contains(volume, ":") || strings.Contains(volume, "://") {
		return fmt.Errorf(`%q must be PROTOCOL:NAME without a host, such as "rbd:volumes/*"`, volume)
	}
	return nil
}

func checkHostAndPort(address string) error {
	if _, _, err := net.SplitHostPort(address); err != nil && address != "" {
		return fmt.Errorf("%q is not an address; write HOST:PORT, [IPV6]:PORT or :PORT", address)
	}
	return nil
}

func (s *Settings) checkAmounts() error {
	const leastTimeout, mostCores = 2 * time.Second, 1024
	switch {
	case min(s.LinkTimeout.Duration, s.PausedTimeout.Duration) < leastTimeout:
		return fmt.Errorf("it must be at least %s", leastTimeout)
	case s.Cores < 0 || s.Cores > mostCores:
		return fmt.Errorf("it must be from 0 to %d", mostCores)
	case s.MemoryLimit.Bytes < 1<<30:
		return errors.New("it must be at least 1 GiB")
	case s.MaxHandoffs < 1 || s.EventTimeout.Duration == 0:
		return errors.New("it must be above 0")
	}
	return nil
}

func (s *Settings) checkNeedsCA() error {
	if s.CA == "" && s.TLSFront+s.LibvirtAddress+s.CRL != "" {
		return errors.New("it needs ca to be set")
	}
	return nil
}
