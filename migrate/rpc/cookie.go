package rpc

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"regexp"
	"slices"
)

// A Cookie is what a relay needs from the XML that two libvirtds exchange.
type Cookie struct {
	NBD struct {
		Port int `xml:"port,attr"`
	} `xml:"nbd"`
	// Domains holds the persistent definition, if the migration has one.
	Domains []struct {
		Inner string `xml:",innerxml"`
	} `xml:"domain"`
}

// ParseCookie reads a cookie, which may be empty.
func ParseCookie(cookie []byte) (parsed Cookie, err error) {
	if text := bytes.TrimRight(cookie, "\x00"); len(text) > 0 {
		if err = xml.Unmarshal(text, &parsed); err != nil {
			err = fmt.Errorf("read libvirt's migration cookie: %w", err)
		}
	}
	return parsed, err
}

var nbdElement = regexp.MustCompile(`(?s)<nbd\b[^>]*/>|<nbd\b.*?</nbd>`)

// WithNBDPort returns the cookie of a reply to Prepare, telling the source to
// mirror its disks to this port.
func WithNBDPort(cookie []byte, port int) ([]byte, error) {
	cookie = nbdElement.ReplaceAll(cookie, nil)
	end := bytes.LastIndex(cookie, []byte("</qemu-migration>"))
	if end < 0 {
		return nil, errMalformed
	}
	return slices.Concat(cookie[:end], fmt.Appendf(nil, "<nbd port='%d'/>", port), cookie[end:]), nil
}

var featureElement = regexp.MustCompile(`<feature name=[^>]*/>`)

// ForFinish turns the cookie that came with Prepare into one that Finish takes. Unless its
// cookie mentions the disk copy, libvirt leaves QEMU's NBD server running.
func ForFinish(cookie []byte) []byte { return featureElement.ReplaceAll(cookie, nil) }
