// Package browser drives the web page of a real ring in headless Chromium.
// Its tests are built only with the tag "browser".
package browser
