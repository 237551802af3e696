"""What failed in a plantation?"""
