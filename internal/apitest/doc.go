// Package apitest holds the exported Go names to their promise: what a release
// has exported stays, with the same type.
package apitest
