// Package xmltree finds the elements of a domain's XML, and edits it by replacing parts of its text. Parsing
// and writing it anew would lose the elements that are newer than our parser.
package xmltree

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
)

// A Span is a part of a document, in bytes.
type Span struct{ From, To int64 }

// In returns the span's text.
func (s Span) In(document string) string { return document[s.From:s.To] }

// With returns the replacement of the span by a text.
func (s Span) With(text string) Replacement { return Replacement{s, text} }

// An Element is one of a domain's or a snapshot's, with its place in the document.
type Element struct {
	Name       string
	Attributes []xml.Attr
	Text       string
	Parent     *Element
	Children   []*Element
	// isForeign means that it is of another namespace, as <qemu:commandline> is.
	isForeign bool
	// Whole runs from its start tag to its end tag, and Content lies between them.
	Whole, Content Span
}

// Find takes any document with a domain in it, and returns the elements of libvirt's own namespace.
func Find(document string) ([]*Element, error) {
	found, err := FindAll(document)
	return slices.DeleteFunc(found, func(e *Element) bool { return e.isForeign }), err
}

// FindAll also returns the elements of other namespaces. It leaves out <metadata>, which libvirt does not read.
func FindAll(document string) (found []*Element, err error) {
	decoder := xml.NewDecoder(strings.NewReader(strings.TrimRight(document, "\x00")))
	open := &Element{}
	for {
		from := decoder.InputOffset()
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return found, nil
		} else if err != nil {
			return nil, fmt.Errorf("read the domain's XML: %w", err)
		}
		to := decoder.InputOffset()
		switch token := token.(type) {
		case xml.StartElement:
			open = &Element{Name: token.Name.Local, Attributes: token.Attr, Parent: open}
			open.Whole.From, open.Content.From = from, to
			open.isForeign = token.Name.Space != ""
			open.Parent.Children = append(open.Parent.Children, open)
			isLibvirts := open.isBeneath("domain") || open.isBeneath("domainsnapshot")
			if isLibvirts && !open.isBeneath("metadata") {
				found = append(found, open)
			}
		case xml.CharData:
			open.Text += string(token)
		case xml.EndElement:
			open.Content.To, open.Whole.To = from, to
			open = open.Parent
		}
	}
}

func (e *Element) isBeneath(name string) bool {
	return e.Parent != nil && (e.Parent.Name == name || e.Parent.isBeneath(name))
}

// IsDevice reports whether the element is a device of this kind, such as "disk".
func (e *Element) IsDevice(kind string) bool { return e.Name == kind && e.Parent.Name == "devices" }

// Child returns the first of that name, or else an element with nothing in it.
func (e *Element) Child(name string) *Element {
	for _, child := range e.Children {
		if child.Name == name {
			return child
		}
	}
	return &Element{}
}

// Get returns "" for an attribute that is left out.
func (e *Element) Get(attribute string) string {
	for _, each := range e.Attributes {
		if each.Name.Local == attribute {
			return each.Value
		}
	}
	return ""
}

// Set changes or adds an attribute. The document gets it through NewStartTag.
func (e *Element) Set(attribute, value string) {
	for i := range e.Attributes {
		if e.Attributes[i].Name.Local == attribute {
			e.Attributes[i].Value = value
			return
		}
	}
	e.Attributes = append(e.Attributes, xml.Attr{Name: xml.Name{Local: attribute}, Value: value})
}

// Unset removes attributes. The document loses them through NewStartTag.
func (e *Element) Unset(attributes ...string) {
	e.Attributes = slices.DeleteFunc(e.Attributes, func(each xml.Attr) bool {
		return slices.Contains(attributes, each.Name.Local)
	})
}

// A Replacement is new text for a part of a document.
type Replacement struct {
	Span
	Text string
}

// NewStartTag rewrites the start tag, with the element's attributes as they are now.
func (e *Element) NewStartTag() Replacement {
	var tag strings.Builder
	tag.WriteString("<" + e.Name)
	for _, each := range e.Attributes {
		fmt.Fprintf(&tag, " %s='%s'", each.Name.Local, Escape(each.Value))
	}
	if hasNoEndTag := e.Content.From == e.Whole.To; hasNoEndTag {
		tag.WriteString("/")
	}
	return Replacement{Span{e.Whole.From, e.Content.From}, tag.String() + ">"}
}

// Escape makes text safe as an attribute's value or an element's content.
func Escape(text string) string {
	var out strings.Builder
	_ = xml.EscapeText(&out, []byte(text)) // Writing to a builder cannot fail.
	return out.String()
}

// Replace applies replacements that do not overlap.
func Replace(document string, replacements []Replacement) string {
	slices.SortFunc(replacements, func(a, b Replacement) int { return cmp.Compare(b.From, a.From) })
	for _, r := range replacements {
		document = document[:r.From] + r.Text + document[r.To:]
	}
	return document
}

// Number is 0 for an attribute that is left out, as it is to libvirt.
func (e *Element) Number(attribute string) uint64 {
	number, _ := strconv.ParseUint(e.Get(attribute), 0, 64)
	return number
}

// IsAt takes the last steps to an element, such as "interface[type=bridge]/source". A step is a name or *,
// and may ask for one attribute's value in brackets.
func (e *Element) IsAt(path string) bool {
	for _, step := range slices.Backward(strings.Split(path, "/")) {
		name, condition, _ := strings.Cut(strings.TrimSuffix(step, "]"), "[")
		attribute, wanted, _ := strings.Cut(condition, "=")
		if e == nil || e.isForeign || name != "*" && name != e.Name || e.Get(attribute) != wanted {
			return false
		}
		e = e.Parent
	}
	return true
}
