"""Brings the database up to date."""
import sqlite3

sqlite3.connect("/tmp/data/shop.db").execute("create table if not exists orders (id integer primary key)")
